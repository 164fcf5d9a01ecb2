"""Section 4 and Appendix C of the paper: the variational family, its moments, and the evidence lower bound (ELBO)."""

from math import pi as PI
from typing import NamedTuple

from jaxtyping import Bool, Float
from torch import Tensor, einsum, stack
from torch.nn.functional import logsigmoid, pad
from torch.special import entr  # -x log x, and 0 at 0

from .model import Given


class Q(NamedTuple):
    """The factors of the variational family (16), and all else that Algorithm 1 updates, in the order of its steps."""

    e: Float[Tensor, "i c"]  # 1a: q(Y_i = c)
    r: Float[Tensor, "i k"]  # 1b: q(Z_i = k)
    d: Float[Tensor, "g c"]  # 1c: q(pi) is Dirichlet(d)
    p: Float[Tensor, "c u"]  # 1d: q(s_cu = 1)
    mu_alpha: Float[Tensor, "c u m"]  # 1d: q(alpha | s = 1) is N(mu_alpha, sigma2_alpha)
    sigma2_alpha: Float[Tensor, "c u m"]
    sigma2_alpha_0: Float[Tensor, "u"]  # 1d: q(alpha | s = 0) is N(0, sigma2_alpha_0)
    mu_gamma: Float[Tensor, "u j k"]  # 1e: q(gamma) is N(mu_gamma, sigma2_gamma)
    sigma2_gamma: Float[Tensor, "u j k"]
    ab: Float[Tensor, "c l 2"]  # 1f: q(rho) is Beta(a', b')
    phi: Float[Tensor, "c g m"]  # 2: where the bound (17) touches the sigmoid of eta
    psi: Float[Tensor, "c j k"]  # 2: where the bound (18) touches the sigmoid of beta
    tau: Float[Tensor, "l"]  # 3: the prior variances on the domain tree
    tau_star: Float[Tensor, "l"]  # 3: and on the cause tree


# The moments of Step 0. E_x is E_q[x], and E_x2 is E_q[x^2].


def E_xi(q: Q) -> Float[Tensor, "c u m"]:
    """Of xi = s alpha (8). Misprint: Step 0 leaves out p."""
    return q.p[..., None] * q.mu_alpha


def E_eta(given: Given, q: Q) -> Float[Tensor, "c g m"]:
    return einsum("gu,cum->cgm", given.domain_tree.ancestry, E_xi(q))


def E_eta2(given: Given, q: Q) -> Float[Tensor, "c g m"]:
    p = q.p[..., None]
    variance_of_xi = p * (q.sigma2_alpha + (1 - p) * q.mu_alpha**2)
    return einsum("gu,cum->cgm", given.domain_tree.ancestry, variance_of_xi) + E_eta(given, q) ** 2


def E_alpha2(q: Q) -> Float[Tensor, "c u m"]:
    p = q.p[..., None]
    return p * (q.sigma2_alpha + q.mu_alpha**2) + (1 - p) * q.sigma2_alpha_0[:, None]


def E_beta(given: Given, q: Q) -> Float[Tensor, "c j k"]:
    return einsum("cu,ujk->cjk", given.cause_tree.ancestry, q.mu_gamma)


def E_beta2(given: Given, q: Q) -> Float[Tensor, "c j k"]:
    return einsum("cu,ujk->cjk", given.cause_tree.ancestry, q.sigma2_gamma) + E_beta(given, q) ** 2


def E_gamma2(q: Q) -> Float[Tensor, "u j k"]:
    return q.sigma2_gamma + q.mu_gamma**2


def E_log(concentration: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n"]:
    """E[log x] under a Dirichlet. A Beta's pair (a, b) gives the pair E[log rho], E[log(1 - rho)]."""
    return concentration.digamma() - concentration.sum(-1, keepdim=True).digamma()


# The Jaakkola-Jordan bound h on the sigmoid.


def g(psi: Tensor) -> Tensor:
    """The curvature of the bound (19)."""
    return (psi.sigmoid() - 1 / 2) / (2 * psi)


def E_log_h(E_x: Tensor | float, E_x2: Tensor, psi: Tensor) -> Tensor:
    """E[log h(x, psi)] (19), which is at most E[log sigmoid(x)]."""
    return logsigmoid(psi) + (E_x - psi) / 2 - g(psi) * (E_x2 - psi**2)


def F(given: Given, q: Q, i: Bool[Tensor, "i"] | slice = slice(None)) -> Float[Tensor, "i c k"]:
    """F_ik^(c,g) (A1) at g = D_i: the bound on E[log pr(Z_i = k, X_i | Y_i = c)], for the deaths `i` or for all."""
    # Class k passes every stick m < k, and stops at stick k unless it is the last class.
    eta, eta2 = E_eta(given, q), E_eta2(given, q)
    passes, stops = E_log_h(-eta, eta2, q.phi), E_log_h(eta, eta2, q.phi)
    of_class = einsum("ig,cgk->ick", given.in_domain[i], pad(passes.cumsum(-1), (1, 0)) + pad(stops, (0, 1)))

    # E[log h(X* beta)] is X* E[beta] / 2, plus a part that is the same for yes and for no.
    of_signs = einsum("ij,cjk->ick", given.X_star[i], E_beta(given, q) / 2)
    of_answering = einsum("ij,cjk->ick", given.answered[i], E_log_h(0, E_beta2(given, q), q.psi))
    return of_class + of_signs + of_answering


# The ELBO.


def elbo(given: Given, q: Q) -> Float[Tensor, ""]:
    """Step 4: E*(q) = E[log H] - E[log q] (20), with every constant, so that it compares across K."""
    return E_log_H(given, q) + entropy(given, q)


def E_log_H(given: Given, q: Q) -> Float[Tensor, ""]:
    """(A22) to (A27).

    Misprints: (A22) counts each death in every domain. (A25) counts the root, whose indicator is no draw from rho.
    """
    domains, causes = given.domain_tree, given.cause_tree
    E_log_pi, E_log_rho = E_log(q.d), E_log(q.ab)
    return (
        (q.e * (E_log_pi[given.D] + einsum("ik,ick->ic", q.r, F(given, q)))).sum()  # (A22)
        + E_log_normal(E_alpha2(q), domains.variance(q.tau)[:, None]).sum()  # (A23)
        + E_log_normal(E_gamma2(q), causes.variance(q.tau_star)[:, None, None]).sum()  # (A24)
        + (on_and_off(q) * E_log_rho[:, domains.level])[:, given.free].sum()  # (A25)
        + E_log_dirichlet(given.ab, E_log_rho).sum()  # (A26)
        + E_log_dirichlet(given.d, E_log_pi).sum()  # (A27)
    )


def entropy(given: Given, q: Q) -> Float[Tensor, ""]:
    """-E[log q], (A28) to (A32).

    Misprints: the entropy of q(gamma) is left out. (A30) writes tau w for sigma2_alpha_0, but Step 3 parts the two.
    """
    p = q.p[..., None]
    return (
        -E_log_dirichlet(q.d, E_log(q.d)).sum()  # (A28)
        + (p * normal_entropy(q.sigma2_alpha)).sum()  # (A29)
        + ((1 - p) * normal_entropy(q.sigma2_alpha_0)[:, None].expand_as(q.sigma2_alpha)).sum()  # (A30)
        + entr(q.e[given.unlabelled]).sum()  # (A31)
        + entr(q.r).sum()  # (A31)
        + entr(on_and_off(q)[:, given.free]).sum()  # (A32)
        - E_log_dirichlet(q.ab, E_log(q.ab)).sum()  # (A32)
        + normal_entropy(q.sigma2_gamma).sum()  # the missing term
    )


def on_and_off(q: Q) -> Float[Tensor, "c u 2"]:
    """The pair E[s], E[1 - s]."""
    return stack([q.p, 1 - q.p], dim=-1)


def E_log_normal(E_x2: Tensor, variance: Tensor) -> Tensor:
    """E[log N(x; 0, variance)]."""
    return -(2 * PI * variance).log() / 2 - E_x2 / (2 * variance)


def normal_entropy(variance: Tensor) -> Tensor:
    return (1 + (2 * PI * variance).log()) / 2


def E_log_dirichlet(concentration: Float[Tensor, "*batch n"], E_log_x: Tensor) -> Float[Tensor, "*batch"]:
    """E[log Dirichlet(x; concentration)], of which the Beta is the case n = 2."""
    log_B = concentration.lgamma().sum(-1) - concentration.sum(-1).lgamma()
    return ((concentration - 1) * E_log_x).sum(-1) - log_B
