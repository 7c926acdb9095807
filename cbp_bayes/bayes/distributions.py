"""Variables that sample well: the parts of the model that need PyMC at import."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply, Op

from cbp_bayes.bayes.series import Series
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.spatial.icar import Icar
from cbp_bayes.errors import InputError


class StandardisedLog(Transform):
    """For g ~ Gamma(A, 1): log g = log A + u / sqrt(A), so that u is near N(0, 1) at any A.

    PyMC passes the variable's inputs, of which A is the last but one.
    """

    name = "standardised"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value / inputs[-2]) * pt.sqrt(inputs[-2])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] * pt.exp(value / pt.sqrt(inputs[-2]))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-2]) / 2 + value / pt.sqrt(inputs[-2])


def unit_gamma(name: str, shape: Any, dims: str | None) -> Any:
    """A Gamma(shape, 1) variable whose geometry does not change with its shape."""
    return pm.Gamma(name, shape, 1, dims=dims, default_transform=StandardisedLog())


class Standardised(Transform):
    """Sample (value - centre) / width, which are the variable's last two parameters."""

    name = "standardised"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)


def _normal_logp(value: Any, sd: Any, *_: Any) -> Any:
    return pm.logp(pm.Normal.dist(0, sd), value)


def _normal_random(sd: Any, centre: Any, _: Any, rng: Any = None, size: Any = None) -> Any:
    return sd * rng.standard_normal(size or np.shape(centre))


def guided_normal(name: str, sd: Any, centre: Any, width: Any, dims: str) -> Any:
    """A N(0, sd) variable. Its posterior's rough `centre` and `width` guide only the sampler."""
    return pm.CustomDist(
        name, sd, centre, width, logp=_normal_logp, random=_normal_random, dims=dims,
        support_point=lambda rv, size, sd, centre, width: centre, transform=Standardised(),
    )  # fmt: skip


def _beta_prime_logp(value: Any, half_df: Any, shape: Any, scale: Any) -> Any:
    ratio = value / scale
    return (
        pt.gammaln(shape + half_df)
        - pt.gammaln(shape)
        - pt.gammaln(half_df)
        + half_df * pt.log(ratio)
        - (shape + half_df) * pt.log1p(ratio)
        - pt.log(value)
    )


def _beta_prime_random(
    half_df: Any, shape: Any, scale: Any, rng: Any = None, size: Any = None
) -> Any:
    size = size or np.shape(scale)
    return scale * rng.gamma(half_df, size=size) / rng.gamma(shape, size=size)


def observed_variances(name: str, half_df: Any, shape: Any, rate: Any, **options: Any) -> Any:
    """Estimates on 2 half_df degrees of freedom, with InverseGamma(shape, rate) integrated out."""
    functions = {"logp": _beta_prime_logp, "random": _beta_prime_random}
    return pm.CustomDist(name, half_df, shape, rate / half_df, **functions, **options)


def _resized(name: str, prior: Any, shape: tuple[int, ...]) -> Any:
    """A distribution with the variable's shape. One for a single number is repeated."""
    support_ndim = getattr(prior.owner.op, "ndim_supp", None)
    if support_ndim is None:
        raise InputError(
            f"priors[{name!r}] is an expression, not a distribution. Give a function "
            "(name, dims) that makes the variable."
        )
    given = tuple(int(n) for n in prior.shape.eval(mode="FAST_COMPILE"))
    one_number = not support_ndim and given in ((), (1,) * len(shape))
    if given != shape and not one_number:
        wanted = f"{shape[0]} values, one for each coefficient" if shape else "one number"
        raise InputError(f"priors[{name!r}] must describe {wanted}; it has shape {given}.")
    return change_dist_size(prior, shape[: len(shape) - support_ndim])


def from_user(name: str, prior: Any, dims: str | None = None) -> Any:
    """Put a user's prior into the model on the stack."""
    model = pm.modelcontext(None)
    if isinstance(prior, pt.TensorVariable) and prior.owner and prior.name is None:
        shape = () if dims is None else (len(model.coords[dims]),)
        # Unlike a distribution, `register_rv` would take each letter of a name for a dimension.
        named = None if dims is None else (dims,)
        return model.register_rv(_resized(name, prior, shape), name, dims=named)
    if callable(prior):
        variable = prior(name, dims=dims)
        return variable if name in model.named_vars else pm.Deterministic(name, variable, dims=dims)
    raise InputError(
        f"priors[{name!r}] must be an unnamed distribution such as pm.HalfNormal.dist(1), or a "
        f"function (name, dims) that makes the variable; got a {type(prior).__name__}."
    )


class _StandardisedVector(Standardised):
    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return super().log_jac_det(value, *inputs).sum(axis=-1)


def _sums(icar: Icar, value: Any) -> Any:
    """The sum over each connected part of the map."""
    return pt.inc_subtensor(pt.zeros(len(icar.sizes))[icar.component], value)


def spatial_effect(name: str, icar: Icar, centre: Any, width: Any) -> Any:
    """A scaled intrinsic autoregression. `centre` and `width` guide only the sampler."""

    def logp(value: Any, *_: Any) -> Any:  # up to a constant
        steps = value[icar.first] - value[icar.second]
        return -(pt.sum(icar.weight * steps**2) + pt.sum(_sums(icar, value) ** 2 / icar.sizes)) / 2

    def random(*_: Any, rng: Any = None, size: Any = None) -> Array:
        shape = tuple(size or ())
        return icar.simulate(int(np.prod(shape)), rng).reshape(*shape, -1)

    raw = pm.CustomDist(
        f"{name}_raw", centre, width, logp=logp, random=random, signature="(k),(k)->(k)",
        support_point=lambda rv, size, centre, width: centre, transform=_StandardisedVector(),
        dims="area",
    )  # fmt: skip
    # Each part is centred, except for islands.
    means = _sums(icar, raw) * np.where(icar.sizes > 1, 1 / icar.sizes, 0)
    return pm.Deterministic(name, raw - means[icar.component], dims="area")


def ar1_effect(name: str, series: Series, rho: Any, centre: Any, width: Any) -> Any:
    """AR(1) series of variance 1 by area and period, guided likewise."""
    gaps = np.diff(series.panel.positions)

    def logp(value: Any, rho: Any, *_: Any) -> Any:
        carried = pt.squeeze(rho) ** gaps
        start = pm.logp(pm.Normal.dist(), value[:, :1])
        step = pm.Normal.dist(carried * value[:, :-1], pt.sqrt(1 - carried**2))
        return pt.concatenate([start, pm.logp(step, value[:, 1:])], axis=1)

    def random(rho: Any, centre: Any, _: Any, rng: Any = None, size: Any = None) -> Array:
        root = np.linalg.cholesky(series.correlation(np.squeeze(rho)))
        return rng.standard_normal(size or np.shape(centre)) @ root.T

    return pm.CustomDist(
        name, rho, centre, width, logp=logp, random=random, dims=("area", "period"),
        support_point=lambda rv, size, rho, centre, width: centre, transform=Standardised(),
    )  # fmt: skip


class _SeriesDensity(Op):
    """`Series.density`. NumPy factors a stack of small matrices far faster than the graph does."""

    def __init__(self, series: Series) -> None:
        self.series = series

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor(value, dtype="float64") for value in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(tensor.type() for tensor in tensors)])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        with np.errstate(all="ignore"):
            for output, value in zip(outputs, self.series.density(*inputs), strict=True):
                output[0] = np.array(value, order="C")

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * derivative for derivative in outputs[1:]]

    L_op = pullback  # its name before PyTensor 3


def observed_series(name: str, series: Series, *parameters: Any, **options: Any) -> Any:
    """A panel's estimates, given their means and the other arguments of `Series.density`."""
    density = _SeriesDensity(series)

    def logp(value: Any, mean: Any, *others: Any) -> Any:
        return density(value - mean, *others)[0]

    def random(mean: Array, *others: Any, rng: Any = None, size: Any = None) -> Array:
        se, area_variance, ar1_variance, rho = others
        effects, errors = series.simulate(se, area_variance, ar1_variance, rho, rng)
        return mean + effects[series.cells] + errors

    options["signature"] = "(n),(n),(k),(k),()->(n)"
    return pm.CustomDist(name, *parameters, logp=logp, random=random, **options)
