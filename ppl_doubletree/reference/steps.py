"""Algorithm 1 and Appendix A of the paper.

Each step returns a new `Q`, in which one factor maximises the ELBO and all others are as they were. The paper's loops
over deaths, causes, symptoms and classes are axes of tensors, since their turns do not affect each other. Its loops
over the nodes of a tree are loops, since each node sees the updates of those before it.
"""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from .elbo import E_alpha2, E_beta, E_beta2, E_eta, E_eta2, E_gamma2, E_log, E_xi, F, Q, elbo, g, on_and_off
from .model import Given, WeightedTree


def init(given: Given, seed: int = 0) -> Q:
    """Step 0. The paper names what needs a starting value, and leaves the values open.

    Here the profiles start small and random, and are fitted ten times over to the labelled deaths alone.
    The ELBO has many local maxima, so do as Step 4 advises: try several seeds, and keep the highest.
    """
    domains, causes = given.domain_tree, given.cause_tree
    (N, J), (G, C), K, U = given.X.shape, given.d.shape, given.K, len(domains.w)
    tau, tau_star = given.fixed_tau.nan_to_num(1.5**2), given.fixed_tau_star.nan_to_num(1.5**2)
    noise = torch.randn(len(causes.w), J, K, generator=torch.Generator().manual_seed(seed)).to(given.X)
    ones = given.X.new_ones
    q = Q(
        e=(given.Y[:, None] == torch.arange(C).to(given.Y)).to(given.X),  # zeros, as yet, for an unlabelled death
        r=ones(N, K) / K,
        d=given.d,
        p=given.fixed_s.nan_to_num(1 / 2).repeat(C, 1),
        mu_alpha=0 * ones(C, U, K - 1),
        sigma2_alpha=0.01 * ones(C, U, K - 1),
        sigma2_alpha_0=domains.variance(tau),
        mu_gamma=0.1 * noise,
        sigma2_gamma=0.01 * torch.ones_like(noise),
        ab=given.ab,
        phi=ones(C, G, K - 1),
        psi=ones(C, J, K),
        tau=tau,
        tau_star=tau_star,
    )
    for step in 10 * (step_2, step_1b, step_1e):
        q = step(given, q)
    return step_1a(given, q)


def step_1a(given: Given, q: Q) -> Q:
    """q(Y_i), from F (A1), for the deaths whose cause is unknown. The others keep e_ic = 1 at their cause."""
    i, e = given.unlabelled, q.e.clone()
    e[i] = (E_log(q.d)[given.D[i]] + einsum("ik,ick->ic", q.r[i], F(given, q, i))).softmax(-1)
    return q._replace(e=e)


def step_1b(given: Given, q: Q) -> Q:
    """q(Z_i), from F (A1). Misprint: Algorithm 1 updates it for the source domains' deaths alone."""
    return q._replace(r=einsum("ic,ick->ik", q.e, F(given, q)).softmax(-1))


def step_1c(given: Given, q: Q) -> Q:
    """q(pi^(g)) (A2). Misprint: the paper's sum runs over all deaths, and not over those of domain g."""
    return q._replace(d=given.d + einsum("ig,ic->gc", given.in_domain, q.e))


def step_1d(given: Given, q: Q) -> Q:
    """q(s_cu, alpha^(c,u)) (A3) to (A5), for each node u of the domain tree in turn: a slab mixed with a spike."""
    tree = given.domain_tree
    prior_variance = tree.variance(q.tau)
    E_log_rho = E_log(q.ab)

    # The sums over deaths, by cause and domain: how many stop at each stick (r_ik), and how many pass it (later r_im).
    n = einsum("ig,ick->cgk", given.in_domain, e_times_r(q))
    stopping = n[..., :-1]
    passing = n.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    curvature = 2 * g(q.phi) * (stopping + passing)

    p, mu, sigma2 = q.p.clone(), q.mu_alpha.clone(), q.sigma2_alpha.clone()
    q = q._replace(p=p, mu_alpha=mu, sigma2_alpha=sigma2, sigma2_alpha_0=prior_variance)  # filled in below
    for u in range(len(tree.w)):
        below = tree.ancestry[:, u] > 0  # the domains in d(u)
        others = E_eta(given, q) - E_xi(q)[:, u, None]  # for those, the sum over a(g) without u
        C = 1 / prior_variance[u] + curvature[:, below].sum(1)  # (A3)
        D = (stopping / 2 - passing / 2 - curvature * others)[:, below].sum(1)  # (A4)
        log_odds = E_log_rho[:, tree.level[u], 0] - E_log_rho[:, tree.level[u], 1]
        epsilon = log_odds + (D**2 / (2 * C) - (prior_variance[u].log() + C.log()) / 2).sum(-1)  # (A5)
        mu[:, u], sigma2[:, u] = D / C, 1 / C
        if given.free[u]:
            p[:, u] = epsilon.sigmoid()
    return q


def step_1e(given: Given, q: Q) -> Q:
    """q(gamma^(u)) (A6), for each node u of the cause tree in turn.

    Misprints: (A7) also counts the deaths that did not answer symptom j. (A8) and (A9) have an s* that the model lacks.
    """
    tree = given.cause_tree
    prior_variance = tree.variance(q.tau_star)

    # The sums over the deaths in I_j, by cause and class.
    weights = e_times_r(q)
    signs = einsum("ij,ick->cjk", given.X_star, weights)
    curvature = 2 * g(q.psi) * einsum("ij,ick->cjk", given.answered, weights)

    mu, sigma2 = q.mu_gamma.clone(), q.sigma2_gamma.clone()
    q = q._replace(mu_gamma=mu, sigma2_gamma=sigma2)  # filled in below
    for u in range(len(tree.w)):
        below = tree.ancestry[:, u] > 0  # the causes in d(u)
        others = E_beta(given, q) - mu[u]  # for those, the sum over a(c) without u
        A = 1 / prior_variance[u] + curvature[below].sum(0)  # (A7)
        B = (signs / 2 - curvature * others)[below].sum(0)  # (A8), (A9)
        mu[u], sigma2[u] = B / A, 1 / A
    return q


def step_1f(given: Given, q: Q) -> Q:
    """q(rho_cl) = Beta(a', b'). Misprint: the paper counts the root too, but a fixed indicator says nothing of rho."""
    tree = given.domain_tree
    counted = in_level(tree) * given.free[:, None]
    return q._replace(ab=given.ab + einsum("ul,cun->cln", counted, on_and_off(q)))


def step_2(given: Given, q: Q) -> Q:
    """phi and psi (A10), which make the bounds on the sigmoids as tight as they can be."""
    return q._replace(phi=E_eta2(given, q).sqrt(), psi=E_beta2(given, q).sqrt())


def step_3(given: Given, q: Q) -> Q:
    """tau (A11) and tau* (A12), by empirical Bayes, unless fixed. With one class there is no alpha to learn from."""

    def mean_by_level(tree: WeightedTree, square: Float[Tensor, "u"]) -> Float[Tensor, "l"]:
        return (square / tree.w) @ in_level(tree) / in_level(tree).sum(0)

    tau = mean_by_level(given.domain_tree, E_alpha2(q).mean((0, 2))) if given.K > 1 else q.tau  # (A11)
    tau_star = mean_by_level(given.cause_tree, E_gamma2(q).mean((1, 2)))  # (A12)
    return q._replace(
        tau=torch.where(given.fixed_tau.isnan(), tau, given.fixed_tau),
        tau_star=torch.where(given.fixed_tau_star.isnan(), tau_star, given.fixed_tau_star),
    )


def sweep(given: Given, q: Q, t: int = 1, d: int = 1) -> Q:
    """Turn t of Algorithm 1's loop, which takes Step 3 in every d-th turn. The paper's analyses have d = 10."""
    for step in (step_1a, step_1b, step_1c, step_1d, step_1e, step_1f, step_2):
        q = step(given, q)
    return step_3(given, q) if t % d == 0 else q


def fit(
    given: Given,
    q: Q,
    tolerance: float = 1e-8,
    max_sweeps: int = 2000,
    d: int = 1,
    progress: Callable[[int], None] | None = None,
) -> tuple[Q, Float[Tensor, "sweep"], bool]:
    """Algorithm 1 from the start `q`. It returns the last `Q`, the ELBO after each sweep, and whether that settled.

    The paper's tolerance is absolute. This one is relative to the ELBO, whose size grows with the data. It is tested
    only in the turns that take Step 3, so that a fit cannot stop while tau is still moving.
    """
    trace, settled = [elbo(given, q)], False
    for t in range(1, max_sweeps + 1):
        q = sweep(given, q, t, d)
        trace.append(elbo(given, q))  # Step 4
        if progress:
            progress(t)
        if settled := t % d == 0 and bool(abs(trace[t] - trace[t - 1]) <= tolerance * abs(trace[t])):
            break
    return q, torch.stack(trace)[1:], settled


def e_times_r(q: Q) -> Float[Tensor, "i c k"]:
    """q(Y_i = c, Z_i = k). Since e_ic is 1 at a known cause, one sum over it is the paper's two, source and target."""
    return q.e[:, :, None] * q.r[:, None, :]


def in_level(tree: WeightedTree) -> Float[Tensor, "u l"]:
    """1 if l_u = l."""
    return torch.eye(tree.L).to(tree.w)[tree.level]
