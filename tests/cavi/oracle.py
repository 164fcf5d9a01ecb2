"""The ELBO under the extensions: what they add to `dt.reference`, written out death by death.

It shares no arithmetic with the engine, and has no updates: an update is right if this ELBO is level after it.
`q` maps the names of a `State`'s fields (without the batch axis) to tensors, and has those that the engine never stores
as well: `psi`, `phi`, `spike_sigma2` (that of alpha given s = 0), and either `e` and `r` or `joint`.
"""

from itertools import product
from types import SimpleNamespace

import numpy as np
import torch

from ppl_doubletree import reference
from ppl_doubletree.model.spec import EFFECT_NAMES
from ppl_doubletree.reference.elbo import (
    E_beta,
    E_beta2,
    E_eta,
    E_eta2,
    E_log,
    E_log_dirichlet,
    E_log_h,
    E_log_normal,
    normal_entropy,
)
from ppl_doubletree.workflows.by_reference import as_given, as_q


def paths(tree):
    """a(v) for each leaf v, from the root down."""
    found = []
    for leaf in tree.leaves:
        path = [tree.nodes.index(leaf)]
        while path[0]:
            path.insert(0, tree.parents[path[0]])
        found.append(path)
    return found


def entropy(probability):
    positive = probability[probability > 0]
    return -(positive * positive.log()).sum()


class Oracle:
    def __init__(self, problem):
        layout, spec, options, deaths = problem.layout, problem.spec, problem.options, problem.deaths
        self.domain_tree, self.cause_tree = layout.domain_tree, layout.cause_tree
        self.domain_paths, self.cause_paths = paths(layout.domain_tree), paths(layout.cause_tree)
        self.level = [self.domain_tree.level_names.index(name) for name in self.domain_tree.levels]
        self.cause_level = [self.cause_tree.level_names.index(name) for name in self.cause_tree.levels]
        self.N, self.C, self.K, self.J = len(deaths), len(layout.causes), spec.n_classes, len(layout.symptoms)
        self.classes = spec.class_count.view(-1).tolist()
        self.d, self.no_deaths = spec.csmf_prior, as_given(spec, problem.observations.take(slice(0)))
        self.fixed = [None if free else s for free, s in zip(spec.slab_free, spec.slab_value.tolist(), strict=True)]

        raw = deaths.answers[:, [deaths.symptoms.index(name) for name in layout.symptoms]]
        self.X = np.where(raw < 0, 0, 2.0 * raw - 1)
        self.D = [layout.domains.index(name) for name in deaths.domains]
        self.Y = [layout.causes.index(name) if isinstance(name, str) else None for name in deaths.causes]
        self.stratum = problem.observations.stratum.tolist()
        z = problem.observations.covariates.numpy()
        self.z_weight = z if options.weight_effects else z[:, :0]
        self.z_tree = z if options.symptom_effects == "tree" else z[:, :0]

        # The features of the effects that all causes share, with the kind and edge length of each one's prior.
        columns, self.kinds = [], []
        for term in range(z.shape[1] if options.symptom_effects != "none" else 0):
            columns.append(np.outer(z[:, term], np.ones(self.J)))
            self.kinds.append((EFFECT_NAMES.index("covariate"), 1.0))
        for u in range(1, len(self.level) if options.reporting_offsets else 0):
            columns.append(np.outer([u in self.domain_paths[domain] for domain in self.D], np.ones(self.J)))
            self.kinds.append((EFFECT_NAMES.index("offset"), self.domain_tree.lengths[u]))
        for slot in range(max(map(len, layout.parents), default=0)):
            columns.append(np.zeros((self.N, self.J)))
            self.kinds.append((EFFECT_NAMES.index("dependence"), 1.0))
            for i, j in product(range(self.N), range(self.J)):
                if slot < len(layout.parents[j]):
                    parent = layout.symptoms.index(layout.parents[j][slot])
                    columns[-1][i, j] = 0 if raw[i, parent] < 0 else raw[i, parent] - layout.answer_means[parent]
        self.features = np.stack(columns, -1) if columns else np.zeros((self.N, self.J, 0))

    def read(self, state, member=0):
        """The engine's state as entries of `q`."""
        q = {name: value[member].clone() for name, value in state._asdict().items() if value.shape[1:] != (0,)}
        return q | {"spike_sigma2": torch.stack([self.tau_w(q, u) for u in range(len(self.level))])}

    def paper(self, q):
        """The factors that the paper has too. q(pi) is left at its prior, since strata change it."""
        found = as_q(self.no_deaths, SimpleNamespace(**{name: value[None] for name, value in q.items()}))
        return found._replace(d=self.no_deaths.d, sigma2_alpha_0=q["spike_sigma2"])

    def tau_w(self, q, u):
        return q["stick_tau"][self.level[u]] * self.domain_tree.lengths[u]

    def tau_star_w(self, q, u):
        return q["profile_tau"][self.cause_level[u]] * self.cause_tree.lengths[u]

    def p(self, q, u):
        logit = q["slab_logit"][u]
        return logit.sigmoid() if self.fixed[u] is None else torch.full_like(logit, self.fixed[u])

    def eta(self, q):
        """E[eta] and E[eta^2], by death, cause and stick."""
        paper = self.paper(q)
        mean, square = (moment(self.no_deaths, paper).transpose(0, 1)[self.D] for moment in (E_eta, E_eta2))
        variance = square - mean**2
        for term, z in enumerate(torch.tensor(self.z_weight).T[:, :, None, None]):
            mean = mean + z * q["weight_effect_mean"][..., term]
            variance = variance + z**2 * q["weight_effect_sigma2"][..., term]
        return mean, variance + mean**2

    def beta(self, q):
        """The mean and mean square of each answer's logit, by death, cause, class and symptom."""
        paper, moments = self.paper(q), []
        mean, square = (moment(self.no_deaths, paper).mT for moment in (E_beta, E_beta2))
        for name, power, profiles in (("mean", 1, mean), ("sigma2", 2, square - mean**2)):
            shared = (torch.tensor(self.features) ** power * q[f"shared_effect_{name}"]).sum(-1)
            by_cause = []
            for path, profile in zip(self.cause_paths, profiles, strict=True):
                effect = shared
                for u in path[1:] if self.z_tree.size else ():
                    effect = effect + torch.tensor(self.z_tree) ** power @ q[f"tree_effect_{name}"][u - 1].T
                by_cause.append(profile + effect[:, None])
            moments.append(torch.stack(by_cause, 1))
        return moments[0], moments[1] + moments[0] ** 2

    def sticks_of(self, c, k):
        """The (stick, sign) pairs whose sigmoids multiply to the weight of class k."""
        return [(m, -1) for m in range(k)] + ([(k, 1)] if k < self.classes[c] - 1 else [])

    def step_2(self, q):
        """With no effects, the deaths of one domain get equal values: the paper's psi and phi."""
        return {"psi": self.beta(q)[1].sqrt(), "phi": self.eta(q)[1].sqrt()}

    def scores(self, q):
        """E[log pi] + F, by death, cause and class, and -inf where that cannot occur."""
        (eta, eta2), (beta, beta2), X = self.eta(q), self.beta(q), torch.tensor(self.X)[:, None, None]
        scores = (E_log_h(X * beta, beta2, q["psi"]) * X.abs()).sum(-1)
        scores = scores + E_log(q["csmf"])[self.D, self.stratum][..., None]
        sticks = {sign: E_log_h(sign * eta, eta2, q["phi"]) for sign in (-1, 1)}
        for c, k in product(range(self.C), range(self.K)):
            if k < self.classes[c]:
                scores[:, c, k] += sum(sticks[sign][:, c, m] for m, sign in self.sticks_of(c, k))
        possible = [
            [[y in (None, c) and k < n for k in range(self.K)] for c, n in enumerate(self.classes)] for y in self.Y
        ]
        return torch.where(torch.tensor(possible), scores, -torch.inf)

    def step_joint(self, q):
        scores = self.scores(q)
        return {"joint": scores.flatten(1).softmax(1).view_as(scores)}

    def elbo(self, q):
        """With every constant. Autograd can differentiate it in any entry of `q`."""
        # With no deaths, the paper's ELBO is minus the divergence of its factors from their priors.
        total = reference.elbo(self.no_deaths, self.paper(q))
        weights = q["joint"] if "joint" in q else q["e"][:, :, None] * q["r"][:, None, :]
        total = total + (weights * self.scores(q).nan_to_num(torch.nan, torch.inf, 0)).sum()
        total = total + (entropy(q["joint"]) if "joint" in q else entropy(q["e"]) + entropy(q["r"]))
        log_pi = E_log(q["csmf"])
        total = total + (E_log_dirichlet(self.d, log_pi) - E_log_dirichlet(q["csmf"], log_pi)).sum()

        def gaussians(name, index, prior):
            mean, variance = q[f"{name}_mean"][index], q[f"{name}_sigma2"][index]
            return (E_log_normal(variance + mean**2, prior) + normal_entropy(variance)).sum() if mean.numel() else 0

        for edge, length in enumerate(self.cause_tree.lengths[1:]):
            total = total + gaussians(
                "tree_effect", edge, q["effect_tau"][EFFECT_NAMES.index("covariate_tree")] * length
            )
        for f, (kind, length) in enumerate(self.kinds):
            total = total + gaussians("shared_effect", (..., f), q["effect_tau"][kind] * length)
        return total + gaussians("weight_effect", ..., q["effect_tau"][EFFECT_NAMES.index("weight")])

    def value_and_gradient(self, q):
        """The ELBO and its slopes: in the logs of what is positive, and along the simplex for probabilities."""
        free = {name: value.clone().requires_grad_() for name, value in q.items()}
        value, slopes = self.elbo(free), {}
        parts = torch.autograd.grad(value, list(free.values()), allow_unused=True, materialize_grads=True)
        for (name, at), slope in zip(q.items(), parts, strict=True):
            if name in ("e", "r", "joint"):
                slope = slope - (slope * at).sum(tuple(range(1, at.ndim)), keepdim=True)
            slopes[name] = slope if name.endswith(("_mean", "_logit")) else slope * at
        return float(value.detach()), slopes
