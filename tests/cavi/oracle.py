"""The paper's appendix with its misprints corrected, and the extensions, written out loop by loop.

It shares no arithmetic with the package. `q` maps the names of a `State`'s fields (without the batch axis) to tensors,
and has those that the engine never stores as well: `psi`, `phi`, `spike_sigma2` (that of alpha given s = 0), and
either `e` and `r` or `joint`. Each update returns the entries of `q` that it changes.
"""

import math
from itertools import product

import numpy as np
import torch
from scipy.special import digamma, expit, softmax
from torch.nn.functional import logsigmoid

from ppl_doubletree.model.spec import EFFECT_NAMES


def paths(tree):
    """a(v) for each leaf v, from the root down."""
    found = []
    for leaf in tree.leaves:
        path = [tree.nodes.index(leaf)]
        while path[0]:
            path.insert(0, tree.parents[path[0]])
        found.append(path)
    return found


def g(point):
    sigmoid = torch.sigmoid(point) if torch.is_tensor(point) else 1 / (1 + math.exp(-point))
    return (sigmoid - 0.5) / (2 * point)


def log_h(sign, mean, square, point):
    """The expected Jaakkola-Jordan bound on log sigmoid(sign * x)."""
    height = logsigmoid(point) if torch.is_tensor(point) else -math.log1p(math.exp(-point))
    return height + (sign * mean - point) / 2 - g(point) * (square - point**2)


def log_normal(square, variance):
    """E[log N(x; 0, variance)], given E[x^2]."""
    return -torch.log(2 * math.pi * variance) / 2 - square / (2 * variance)


def normal_entropy(variance):
    return (1 + torch.log(2 * math.pi * variance)) / 2


def mean_log(concentration):
    return torch.digamma(concentration) - torch.digamma(concentration.sum(-1, keepdim=True))


def log_dirichlet(concentration, logs):
    """E[log Dirichlet(x; concentration)], given E[log x]."""
    log_beta = torch.lgamma(concentration).sum(-1) - torch.lgamma(concentration.sum(-1))
    return (((concentration - 1) * logs).sum(-1) - log_beta).sum()


def entropy(probability):
    positive = probability[probability > 0]
    return -(positive * positive.log()).sum()


def arrays(q):
    return {name: value.detach().numpy().copy() for name, value in q.items()}


def tensors(**values):
    return {name: torch.tensor(value) for name, value in values.items()}


class Oracle:
    def __init__(self, problem):
        layout, spec, options, deaths = problem.layout, problem.spec, problem.options, problem.deaths
        self.domain_tree, self.cause_tree = layout.domain_tree, layout.cause_tree
        self.domain_paths, self.cause_paths = paths(layout.domain_tree), paths(layout.cause_tree)
        self.level = [self.domain_tree.level_names.index(name) for name in self.domain_tree.levels]
        self.cause_level = [self.cause_tree.level_names.index(name) for name in self.cause_tree.levels]
        self.N, self.C, self.K, self.J = len(deaths), len(layout.causes), spec.n_classes, len(layout.symptoms)
        self.classes = spec.class_count.view(-1).tolist()
        self.d, self.ab, self.learned = spec.csmf_prior, spec.slab_prior, spec.learned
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

    # Step 0: moments

    def tau_w(self, q, u):
        return q["stick_tau"][self.level[u]] * self.domain_tree.lengths[u]

    def tau_star_w(self, q, u):
        return q["profile_tau"][self.cause_level[u]] * self.cause_tree.lengths[u]

    def p(self, q, u):
        logit = q["slab_logit"][u]
        return logit.sigmoid() if self.fixed[u] is None else torch.full_like(logit, self.fixed[u])

    def eta(self, q):
        """E[eta] and E[eta^2], by death, cause and stick."""
        means, variances = [], []
        for path in self.domain_paths:
            mean = variance = 0
            for u in path:
                p, mu = self.p(q, u)[:, None], q["stick_mean"][u]
                mean, variance = mean + p * mu, variance + p * (q["stick_sigma2"][u] + (1 - p) * mu**2)
            means.append(mean)
            variances.append(variance)
        mean, variance = torch.stack(means)[self.D], torch.stack(variances)[self.D]
        for term, z in enumerate(torch.tensor(self.z_weight).T[:, :, None, None]):
            mean = mean + z * q["weight_effect_mean"][..., term]
            variance = variance + z**2 * q["weight_effect_sigma2"][..., term]
        return mean, variance + mean**2

    def beta(self, q):
        """The mean and mean square of each answer's logit, by death, cause, class and symptom."""
        moments = []
        for name, power in (("mean", 1), ("sigma2", 2)):
            shared = (torch.tensor(self.features) ** power * q[f"shared_effect_{name}"]).sum(-1)
            by_cause = []
            for path in self.cause_paths:
                effect = shared
                for u in path[1:] if self.z_tree.size else ():
                    effect = effect + torch.tensor(self.z_tree) ** power @ q[f"tree_effect_{name}"][u - 1].T
                by_cause.append(sum(q[f"profile_{name}"][u] for u in path) + effect[:, None])
            moments.append(torch.stack(by_cause, 1))
        return moments[0], moments[1] + moments[0] ** 2

    def sticks_of(self, c, k):
        """The (stick, sign) pairs whose sigmoids multiply to the weight of class k."""
        return [(m, -1) for m in range(k)] + ([(k, 1)] if k < self.classes[c] - 1 else [])

    def cells(self):
        """Each (death, cause, class) that can occur."""
        for i, c in product(range(self.N), range(self.C)):
            if self.Y[i] in (None, c):
                yield from ((i, c, k) for k in range(self.classes[c]))

    def weights(self, q):
        """q(Y_i = c, Z_i = k)."""
        return q["joint"] if "joint" in q else q["e"][:, :, None] * q["r"][:, None, :]

    # Steps 2, 1a and 1b

    def step_2(self, q):
        """With no effects, the deaths of one domain get equal values: the paper's psi and phi."""
        return {"psi": self.beta(q)[1].sqrt(), "phi": self.eta(q)[1].sqrt()}

    def scores(self, q):
        """E[log pi] + F, and -inf where a cell cannot occur."""
        eta, eta2, beta, beta2 = (part.numpy() for part in (*self.eta(q), *self.beta(q)))
        q, scores = arrays(q), np.full((self.N, self.C, self.K), -np.inf)
        for i, c, k in self.cells():
            concentration = q["csmf"][self.D[i], self.stratum[i]]
            total = digamma(concentration[c]) - digamma(concentration.sum())
            for m, sign in self.sticks_of(c, k):
                total += log_h(sign, eta[i, c, m], eta2[i, c, m], q["phi"][i, c, m])
            for j in np.flatnonzero(self.X[i]):
                total += log_h(self.X[i, j], beta[i, c, k, j], beta2[i, c, k, j], q["psi"][i, c, k, j])
            scores[i, c, k] = total
        return scores

    def step_joint(self, q):
        return tensors(joint=softmax(self.scores(q), axis=(1, 2)))

    def step_1a(self, q):
        scores, r, e = self.scores(q), q["r"].numpy(), np.zeros((self.N, self.C))
        for i, cause in enumerate(self.Y):
            if cause is None:
                e[i] = softmax([sum(r[i, k] * scores[i, c, k] for k in range(self.K)) for c in range(self.C)])
            else:
                e[i, cause] = 1
        return tensors(e=e)

    def step_1b(self, q):
        scores, e, logits = self.scores(q), q["e"].numpy(), np.zeros((self.N, self.K))
        for i, c, k in self.cells():
            logits[i, k] += e[i, c] * scores[i, c, k]
        return tensors(r=softmax(logits, axis=1))

    # Steps 1c to 1f

    def step_1c(self, q):
        concentration, weights = self.d.numpy().copy(), self.weights(q).numpy()
        for i, c, k in self.cells():
            concentration[self.D[i], self.stratum[i], c] += weights[i, c, k]
        return tensors(csmf=concentration)

    def step_1d(self, q, u):
        weights, eta, p = self.weights(q).numpy(), self.eta(q)[0].numpy(), self.p(q, u).numpy()
        prior, q = float(self.tau_w(q, u)), arrays(q)
        C, D = np.full((self.C, self.K - 1), 1 / prior), np.zeros((self.C, self.K - 1))
        for i, c, k in self.cells():
            for m, sign in self.sticks_of(c, k) if u in self.domain_paths[self.D[i]] else ():
                others = eta[i, c, m] - p[c] * q["stick_mean"][u, c, m]
                C[c, m] += weights[i, c, k] * 2 * g(q["phi"][i, c, m])
                D[c, m] += weights[i, c, k] * (sign / 2 - 2 * g(q["phi"][i, c, m]) * others)
        for c in range(self.C):
            a, b = q["slab_rate"][self.level[u], c]
            epsilon = digamma(a) - digamma(b)
            for m in range(self.K - 1):
                epsilon += D[c, m] ** 2 / (2 * C[c, m]) - (math.log(prior) + math.log(C[c, m])) / 2
            q["slab_logit"][u, c] = epsilon
        q["stick_mean"][u], q["stick_sigma2"][u] = D / C, 1 / C
        return tensors(**{name: q[name] for name in ("slab_logit", "stick_mean", "stick_sigma2")})

    def _answer_step(self, q, name, prior, entries):
        """Each element's own Gaussian update, all others held. `entries` lists those in a logit, with multipliers."""
        weights, beta, psi = self.weights(q).numpy(), self.beta(q)[0].numpy(), q["psi"].numpy()
        mean = q[f"{name}_mean"].numpy()
        A, B = np.zeros_like(mean) + 1 / np.asarray(prior), np.zeros_like(mean)
        for i, c, k in self.cells():
            for j in np.flatnonzero(self.X[i]):
                curvature = 2 * g(psi[i, c, k, j])
                for index, x in entries(i, c, k, j):
                    others = beta[i, c, k, j] - x * mean[index]
                    A[index] += weights[i, c, k] * curvature * x**2
                    B[index] += weights[i, c, k] * x * (self.X[i, j] / 2 - curvature * others)
        return tensors(**{f"{name}_mean": B / A, f"{name}_sigma2": 1 / A})

    def step_1e(self, q):
        """What each node would take, if it alone were updated."""
        prior = [[[float(self.tau_star_w(q, u))]] for u in range(len(self.cause_level))]
        return self._answer_step(q, "profile", prior, lambda i, c, k, j: [((u, k, j), 1) for u in self.cause_paths[c]])

    def step_shared_effects(self, q):
        prior = [float(q["effect_tau"][kind]) * length for kind, length in self.kinds]
        return self._answer_step(
            q, "shared_effect", prior, lambda i, c, k, j: [((j, f), x) for f, x in enumerate(self.features[i, j])]
        )

    def step_tree_effects(self, q):
        def entries(i, c, k, j):
            return [((u - 1, j, t), z) for u in self.cause_paths[c][1:] for t, z in enumerate(self.z_tree[i])]

        tau = float(q["effect_tau"][EFFECT_NAMES.index("covariate_tree")])
        return self._answer_step(q, "tree_effect", [[[tau * w]] for w in self.cause_tree.lengths[1:]], entries)

    def step_weight_effects(self, q):
        weights, eta, q = self.weights(q).numpy(), self.eta(q)[0].numpy(), arrays(q)
        mean = q["weight_effect_mean"]
        A, B = np.full_like(mean, 1 / q["effect_tau"][EFFECT_NAMES.index("weight")]), np.zeros_like(mean)
        for i, c, k in self.cells():
            for (m, sign), (t, z) in product(self.sticks_of(c, k), enumerate(self.z_weight[i])):
                curvature = 2 * g(q["phi"][i, c, m])
                A[c, m, t] += weights[i, c, k] * curvature * z**2
                B[c, m, t] += weights[i, c, k] * z * (sign / 2 - curvature * (eta[i, c, m] - z * mean[c, m, t]))
        return tensors(weight_effect_mean=B / A, weight_effect_sigma2=1 / A)

    def step_1f(self, q):
        rate = np.repeat(self.ab.numpy()[:, None], self.C, axis=1)
        for u, c in product(range(len(self.level)), range(self.C)):
            if self.fixed[u] is None:
                p = expit(float(q["slab_logit"][u, c]))
                rate[self.level[u], c] += p, 1 - p
        return tensors(slab_rate=rate)

    # Step 3

    def step_3(self, q):
        """Each variance is the mean of E[x^2] / w over the Gaussians that have it as their prior."""
        squares = {}

        def add(name, level, values, length):
            squares.setdefault((name, level), []).extend((values / length).flatten().tolist())

        def square(name):
            return q[f"{name}_sigma2"] + q[f"{name}_mean"] ** 2

        for u, length in enumerate(self.domain_tree.lengths):
            p = self.p(q, u)[:, None]
            add("stick", self.level[u], p * square("stick")[u] + (1 - p) * q["spike_sigma2"][u], length)
        for u, length in enumerate(self.cause_tree.lengths):
            add("profile", self.cause_level[u], square("profile")[u], length)
            if u:
                add("effect", EFFECT_NAMES.index("covariate_tree"), square("tree_effect")[u - 1], length)
        for f, (kind, length) in enumerate(self.kinds):
            add("effect", kind, square("shared_effect")[:, f], length)
        add("effect", EFFECT_NAMES.index("weight"), square("weight_effect"), 1)
        taus = {f"{name}_tau": q[f"{name}_tau"].clone() for name in ("stick", "profile", "effect")}
        for (name, level), values in squares.items():
            if values and getattr(self.learned, name)[level]:
                taus[f"{name}_tau"][level] = sum(values) / len(values)
        return taus

    # Step 4

    def elbo(self, q):
        """E[log H] - E[log q], with every constant. Autograd can differentiate it in any entry of `q`."""
        (eta, eta2), (beta, beta2), weights = self.eta(q), self.beta(q), self.weights(q)
        X, log_pi = torch.tensor(self.X)[:, None, None], mean_log(q["csmf"])
        answers = (log_h(X, beta, beta2, q["psi"]) * X.abs()).sum(-1)
        sticks = {sign: log_h(sign, eta, eta2, q["phi"]) for sign in (-1, 1)}
        total = (weights.sum(2) * log_pi[self.D, self.stratum]).sum()
        for c in range(self.C):
            for k in range(self.classes[c]):
                F = answers[:, c, k] + sum(sticks[sign][:, c, m] for m, sign in self.sticks_of(c, k))
                total = total + weights[:, c, k] @ F
        total = total + (entropy(q["joint"]) if "joint" in q else entropy(q["e"]) + entropy(q["r"]))
        total = total + log_dirichlet(self.d, log_pi) - log_dirichlet(q["csmf"], log_pi)

        log_rho = mean_log(q["slab_rate"])
        total = total + log_dirichlet(self.ab[:, None], log_rho) - log_dirichlet(q["slab_rate"], log_rho)
        for u, level in enumerate(self.level):
            p, slab, spike = self.p(q, u)[:, None], q["stick_sigma2"][u], q["spike_sigma2"][u]
            square = p * (slab + q["stick_mean"][u] ** 2) + (1 - p) * spike
            spread = p * normal_entropy(slab) + (1 - p) * normal_entropy(spike)
            total = total + (log_normal(square, self.tau_w(q, u)) + spread).sum()
            if self.fixed[u] is None:
                outcomes = torch.cat([p, 1 - p], dim=1)
                total = total + (outcomes * log_rho[level]).sum() + entropy(outcomes)

        def gaussians(name, index, prior):
            mean, variance = q[f"{name}_mean"][index], q[f"{name}_sigma2"][index]
            return (log_normal(variance + mean**2, prior) + normal_entropy(variance)).sum() if mean.numel() else 0

        for u, length in enumerate(self.cause_tree.lengths):
            total = total + gaussians("profile", u, self.tau_star_w(q, u))
            if u:
                tau = q["effect_tau"][EFFECT_NAMES.index("covariate_tree")]
                total = total + gaussians("tree_effect", u - 1, tau * length)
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
