"""Bias-reduced clustered standard errors (CR2), and their degrees of freedom.

Residuals are smaller than errors, most of all in the clusters that carry a coefficient. If the
errors are independent with variance one, the residuals have the covariance I - F C F'. Without
weights, F is an orthonormal basis Q of the regressors, and C = I. For the rows of cluster g let

    B_g = I - F_g C F_g'.

CR2 is the clustered sandwich of the residuals B_g^(-1/2) e_g. For a coefficient whose estimation
error is h'e, with a_g = B_g^(-1/2) h_g, d_g = a_g'B_g a_g and b_g = F_g'a_g, Satterthwaite's
degrees of freedom are

    (sum_g d_g)^2 / (sum_g d_g^2 + sum_{g != j} (b_g'C b_j)^2).

All of this depends on a cluster only through the cross products of its F, h and e. So any rows
with the same cross products, such as a triangular factor, may stand in for the cluster's own.

References
----------
Bell, R. and D. McCaffrey (2002). Bias reduction in standard errors for linear regression with
multi-stage samples. Survey Methodology 28, 169-181.

Pustejovsky, J. and E. Tipton (2018). Small-sample methods for cluster-robust variance estimation
and hypothesis testing in fixed effects models. Journal of Business & Economic Statistics 36,
672-683.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray

# (places, m, S): a sum of the coefficients at `places`, with weights c, has the degrees of freedom
# (m'v)^2 / v'Sv, where v = vec(cc').
CombinationDf: TypeAlias = tuple[IntArray, FloatArray, FloatArray]

# Below this eigenvalue of B_g the residuals are zero by construction, and B_g is not inverted.
_SINGULAR = 1e-9
_NO_LEVERAGE = 1e-14
# Along an axis of B_g below _HIDDEN, the residuals show next to nothing of the errors. A
# coefficient has no standard error if such axes carry the share _MOST_HIDDEN of its variance.
_HIDDEN, _MOST_HIDDEN = 0.01, 0.1


class Information(NamedTuple):
    """Sums over clusters that say how well each coefficient's variance is estimated.

    The sums of several sets of clusters add up item by item, with `core.influence.add_up`.

    Attributes
    ----------
    variance, hidden : ndarray
        h'h, and its part along the axes that the residuals do not show.
    d, d_squared : ndarray
        The sums of d_g and of its square.
    own_squared, own_fourth : ndarray
        The sums of the second and fourth powers of a_g'h_g.
    b : list of ndarray
        The b_g, as coefficients by clusters by columns of F; empty if they were not kept.
    cross_d : list of ndarray
        With `b`: the d_g of pairs of the `combined` coefficients, as clusters by pairs.
    """

    variance: FloatArray
    hidden: FloatArray
    d: FloatArray
    d_squared: FloatArray
    own_squared: FloatArray
    own_fourth: FloatArray
    b: list[FloatArray]
    cross_d: list[FloatArray]

    @classmethod
    def without_leverage(cls, squares: FloatArray) -> Information:
        """Take clusters whose B_g is the identity, from h_g'h_g as coefficients by clusters."""
        total, second = squares.sum(axis=1), squares * squares
        sums, fourth = second.sum(axis=1), np.einsum("jg,jg->j", second, second)
        return cls(total, np.zeros_like(total), total, sums, sums, fourth, [], [])

    @property
    def rests_on_one_cluster(self) -> BoolArray:
        """Which coefficients have a variance that the residuals cannot show."""
        return self.hidden > _MOST_HIDDEN * self.variance

    def degrees_of_freedom(self, metric: FloatArray) -> FloatArray:
        """Return Bell and McCaffrey's degrees of freedom; `metric` is C.

        If the b_g were not kept, each is replaced by its part along the coefficient's own
        direction, which is all of it when there is one regressor.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.b:
                pairs = np.array([_pairs(b, metric) for b in np.concatenate(self.b, axis=1)])
            else:
                pairs = (self.own_squared**2 - self.own_fourth) / self.variance**2
            return np.fmax(self.d**2 / (self.d_squared + pairs), 1.0)

    def combinations(self, metric: FloatArray, combined: Sequence[int]) -> CombinationDf:
        """Return the `CombinationDf` for weighted sums of the `combined` coefficients."""
        d, b = np.vstack(self.cross_d), np.concatenate(self.b, axis=1)[list(combined)]
        k, mapped = len(b), b @ metric
        # The sum over all g and j of (b_g'C b_j)^2 is a trace of sums over g alone.
        sums = mapped.swapaxes(1, 2)[:, None] @ b
        own = np.einsum("igp,jgp->gij", mapped, b).reshape(-1, k * k)
        pairs = sums.reshape(k * k, -1) @ sums.swapaxes(2, 3).reshape(k * k, -1).T - own.T @ own
        return np.array(combined), d.sum(axis=0), d.T @ d + pairs


def df_of_combinations(forms: CombinationDf, weights: FloatArray) -> FloatArray:
    """Return the degrees of freedom of each sum with a row of `weights` on all coefficients.

    They are NaN for a sum that involves a coefficient which `forms` does not cover.
    """
    places, mean, spread = forms
    own = weights[..., places]
    squares = (own[..., :, None] * own[..., None, :]).reshape(*own.shape[:-1], len(mean))
    with np.errstate(all="ignore"):
        df = (squares @ mean) ** 2 / np.sum(squares @ spread * squares, axis=-1)
    is_covered = np.count_nonzero(own, axis=-1) == np.count_nonzero(weights, axis=-1)
    return np.where(is_covered, np.maximum(df, 1.0), np.nan)


def _pairs(b: FloatArray, metric: FloatArray) -> float:
    """Return the sum of (b_g'C b_j)^2 over g != j, from the smaller of two products."""
    mapped = b @ metric
    if len(b) <= 4 * b.shape[1]:
        products = mapped @ b.T
        np.fill_diagonal(products, 0.0)
        return float(np.sum(products**2))
    products = mapped.T @ b
    return float(np.sum(products * products.T) - np.sum(np.sum(mapped * b, axis=1) ** 2))


def weighted_metric(weighted_gram: FloatArray) -> FloatArray:
    """Return C for weights w that say nothing about the errors' variances, from Q' diag(w) Q.

    Q is orthonormal on the rows times sqrt(w). F is [Q / sqrt(w), Q sqrt(w)], and h and e are
    those of the unweighted rows.
    """
    identity = np.eye(len(weighted_gram))
    return np.block([[-weighted_gram, identity], [identity, 0 * identity]])


def adjust_residuals(
    columns: FloatArray,
    metric: FloatArray,
    loadings: FloatArray,
    residuals: FloatArray,
    clusters: IntArray,
    *,
    absorbed: FloatArray | None = None,
    power: float = 0.5,
    keep_pairs: bool = True,
    combined: Sequence[int] = (),
) -> tuple[FloatArray, list[Information]]:
    """Return the residuals B_g^(-power) e_g of some whole clusters, and their `Information`.

    Parameters
    ----------
    columns, metric : ndarray
        F, as rows by columns, and C.
    loadings : ndarray
        h, as rows by coefficients.
    clusters : ndarray
        A code for each row.
    absorbed : ndarray, optional
        By code, the leverage s_g of effects that are not among the columns. It is taken off the
        diagonal of B_g.
    power : float
        One half for CR2. One gives CR3, the jackknife that leaves out a cluster.
    keep_pairs : bool
        Keep the b_g, which make the degrees of freedom exact.
    combined : sequence of int
        The coefficients for which `Information.combinations` will be called.

    Examples
    --------
    For the mean of four clusters of one row, CR2 gives the textbook's variance and t(3).

    >>> ones, residuals = np.ones((4, 1)), np.array([-2.0, -1.0, 0.0, 3.0])
    >>> e, (found,) = adjust_residuals(ones / 2, np.eye(1), ones / 4, residuals, np.arange(4))
    >>> round(float(e @ e) / 16, 4), found.degrees_of_freedom(np.eye(1)).round(4).tolist()
    (1.1667, [3.0])
    """
    adjusted, found = np.empty_like(residuals), []
    for codes, places, is_row in _blocks(clusters):
        f, h, e = (v[places] * is_row[..., None] for v in (columns, loadings, residuals[:, None]))
        rest = np.ones((len(codes), 1)) if absorbed is None else 1 - absorbed[codes, None]
        axes, leverages = _principal_axes(f, metric)
        values = rest - leverages
        is_singular = values < _SINGULAR
        # B^(-power) is rest^(-power) times the identity, plus these amounts along the axes.
        scale = rest**-power
        extra = np.where(is_singular, 0.0, np.maximum(values, _SINGULAR) ** -power) - scale
        h_along, e_along = (axes.swapaxes(1, 2) @ v for v in (h, e))
        e = scale[..., None] * e + axes @ (extra[..., None] * e_along)
        a = scale[..., None] * h + axes @ (extra[..., None] * h_along)
        adjusted[places[is_row]] = e[is_row, 0]

        variance, own = np.einsum("gmj,gmj->gj", h, h), np.einsum("gmj,gmj->gj", a, h)
        d = variance - np.einsum("gq,gqj->gj", is_singular, h_along**2)
        hidden = np.einsum("gq,gqj->gj", values < _HIDDEN, h_along**2)
        b = [(a.swapaxes(1, 2) @ f).swapaxes(0, 1)] if keep_pairs else []
        sums = (terms.sum(axis=0) for terms in (variance, hidden, d, d**2, own**2, own**4))
        seen = (h - axes @ (is_singular[..., None] * h_along))[..., list(combined)]
        cross_d = (seen.swapaxes(1, 2) @ seen).reshape(len(codes), -1)
        found.append(Information._make([*sums, b, [cross_d]]))
    return adjusted, found


def _blocks(clusters: IntArray) -> Iterator[tuple[IntArray, IntArray, BoolArray]]:
    """Group clusters of similar size; yield their codes, padded rows, and a mask of real rows."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts, classes = np.cumsum(sizes) - sizes, np.frexp(sizes)[1]
    if np.count_nonzero(sizes) * sizes.max(initial=0) <= 2 * len(clusters):
        classes = np.minimum(sizes, 1)  # so little padding costs less than a second block
    for size_class in np.unique(classes[sizes > 0]):
        codes = np.flatnonzero(classes == size_class)
        steps = np.arange(sizes[codes].max())
        is_row = steps < sizes[codes, None]
        yield codes, order[starts[codes, None] + steps * is_row], is_row


def _principal_axes(f: FloatArray, metric: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvectors and eigenvalues of each F_g C F_g', as far as its rank can go."""
    if f.shape[1] <= f.shape[2]:
        values, vectors = np.linalg.eigh(np.tensordot(f, metric, 1) @ f.swapaxes(1, 2))
        return vectors, values
    if np.array_equal(metric, np.eye(len(metric))):
        # F'F has the same eigenvalues. An axis with next to no leverage needs no correction.
        values, vectors = np.linalg.eigh(f.swapaxes(1, 2) @ f)
        lengths = np.sqrt(np.where(values > _NO_LEVERAGE, values, np.inf))
        return f @ (vectors / lengths[:, None]), values
    basis, triangle = np.linalg.qr(f)
    vectors, values = _principal_axes(triangle, metric)
    return basis @ vectors, values


def joint_degrees_of_freedom(each: FloatArray) -> float:
    """Return the degrees of freedom of the covariance of q figures, from each figure's own.

    The standardised covariance d has the total variance of a Wishart matrix with
    df = q (q + 1) / sum_st Var(d_st). Var(d_ss) is 2 / df_s. For Var(d_st) we take
    1 / sqrt(df_s df_t), as if the same clusters carried both figures, which is conservative.
    """
    if each.min() == each.max():
        return each[0].item()
    count = len(each)
    return float(count * (count + 1) / (np.sum(1 / each) + np.sum(each**-0.5) ** 2))
