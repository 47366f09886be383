"""The table of primitives: what the analyses and the back ends know of each operation.

A primitive that has no row has no traits. That is the safe side: it counts as a possible jump, and
only XLA runs it. To add one, give it a row here, a rule in `_backends/native/` and a case in
tests/backends/test_primitives.py.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import lax
from jax.typing import ArrayLike


class Traits(NamedTuple):
    """One row of the table."""

    #: Each entry of the result is a function of the same entry of each operand.
    elementwise: bool = False
    #: Arithmetic, logic or a common function. A sparse sum is followed through these only, so the
    #: set decides what a checkpoint stores.
    basic: bool = False
    #: Continuous in its float operands, wherever it is finite. A call or a loop with this trait is
    #: continuous if its body is.
    continuous: bool = False
    #: It can cease to be finite: it has a domain, a pole, or overflows.
    partial: bool = False
    #: Its slope is infinite at some point.
    singular: bool = False
    #: It has a kink, at which `tangents` takes the one-sided derivative.
    kink: bool = False
    #: It has a kink, at which JAX's own rule picks the derivative.
    jax_kink: bool = False
    #: An inequality between two numbers.
    comparison: bool = False
    #: Linear in its float operands.
    linear: bool = False
    #: A sum of its operands, with signs.
    additive: bool = False
    #: A product of its operands.
    product: bool = False
    #: A product, a quotient or a whole power.
    rational: bool = False
    #: Strictly monotone; everywhere, or for a positive operand.
    monotone: bool = False
    monotone_if_positive: bool = False
    #: It is 0 at 0, with a finite slope that is not 0.
    through_zero: bool = False
    #: It has different limits at the two infinities.
    saturates: bool = False
    #: It can grow faster than any power, and so turn a light tail into a heavy one.
    grows: bool = False
    #: Of variables with a density and constants other than 0, it gives a variable with a density.
    keeps_density: bool = False
    #: It is a power with this exponent, written as a fraction.
    power: str = ""

    #: It only moves data: it returns its operands, changes their shape, takes a fixed part, changes
    #: the order of the entries, or joins arrays.
    identity: bool = False
    reshapes: bool = False
    slices: bool = False
    permutes: bool = False
    joins: bool = False
    #: Its integer operands pick the entries of its float operands that make up the result.
    picks: bool = False
    #: It gives a changed copy of its first operand, which a back end can make in place.
    updates: bool = False
    #: The binary primitive with which it reduces axes, accumulates along one, or scatters.
    reduces: str = ""
    accumulates: str = ""
    scatters: str = ""

    #: It calls a function, which may have a derivative rule of its own; or is a branch or a loop.
    call: bool = False
    own_rule: bool = False
    control: bool = False

    #: Its latency is long, so the native back end gives it a pass of its own over a block.
    costly: bool = False
    #: C's mathematical library and NumPy have it under the same name.
    libm: bool = False
    #: Its name in `scipy.special`.
    scipy: str = ""
    #: The native back end has no rule for it.
    xla_only: bool = False

    @property
    def is_view(self) -> bool:
        """Whether its result can be read from the memory of its operand."""
        return self.identity or self.reshapes or self.slices or self.permutes

    @property
    def moves_data(self) -> bool:
        return self.is_view or self.joins


# Primitives with the same traits share a line. `smooth` is short for `elementwise continuous`, and
# `linear` implies `continuous`.
_ROWS = """
add sub                  : elementwise basic linear additive keeps_density
neg                      : elementwise basic linear additive keeps_density monotone
add_any                  : elementwise linear additive
mul                      : smooth basic rational product keeps_density
div                      : smooth basic rational keeps_density
square                   : smooth basic rational product monotone_if_positive power=2
integer_pow              : smooth basic rational monotone_if_positive
one_minus_square         : smooth
dot_general              : continuous rational product
pow                      : smooth basic partial singular grows costly libm
sqrt                     : smooth basic partial singular monotone_if_positive keeps_density costly
                           power=1/2
rsqrt                    : smooth partial singular monotone_if_positive power=-1/2
cbrt                     : smooth singular monotone libm power=1/3
exp                      : smooth basic partial monotone grows costly
exp2                     : smooth partial monotone grows libm
expm1                    : smooth partial monotone grows costly through_zero
log                      : smooth basic partial singular monotone_if_positive keeps_density costly
                           libm
log1p                    : smooth basic partial singular monotone_if_positive keeps_density costly
                           through_zero
log2                     : smooth partial singular monotone_if_positive libm
logistic                 : smooth basic monotone saturates
sin                      : smooth through_zero libm
cos                      : smooth libm
tan                      : smooth partial grows libm
asin atanh               : smooth partial singular through_zero libm
acos acosh               : smooth partial singular libm
atan                     : smooth monotone through_zero saturates libm
sinh                     : smooth partial monotone grows through_zero libm
cosh                     : smooth partial grows libm
tanh                     : smooth monotone through_zero saturates
asinh                    : smooth monotone through_zero libm
erf                      : smooth monotone through_zero saturates scipy=erf
erfc                     : smooth monotone saturates scipy=erfc
erf_inv                  : smooth partial through_zero costly scipy=erfinv
lgamma                   : smooth partial scipy=gammaln
digamma                  : smooth partial scipy=psi
polygamma                : smooth partial xla_only
igamma                   : smooth partial scipy=gammainc
igammac                  : smooth partial scipy=gammaincc
bessel_i0e               : smooth scipy=i0e
bessel_i1e               : smooth scipy=i1e
cholesky triangular_solve: continuous partial xla_only

abs                      : smooth basic kink keeps_density
max min                  : smooth basic kink
clamp                    : smooth basic jax_kink
sort top_k               : continuous jax_kink

lt le gt ge              : elementwise basic comparison
eq ne and or xor not     : elementwise basic
floor ceil sign rem      : elementwise basic
round is_finite          : elementwise
lt_to le_to              : elementwise
fmuladd polynomial       : elementwise
shift_left shift_right_logical shift_right_arithmetic: elementwise
atan2                    : elementwise libm
igamma_grad_a            : elementwise
regularized_incomplete_beta: elementwise scipy=betainc
argmax argmin bitcast_convert_type iota empty platform_index:

reduce_sum               : linear reduces=add
reduce_prod              : continuous partial reduces=mul
reduce_max               : continuous kink reduces=max
reduce_min               : continuous kink reduces=min
reduce_and               : reduces=and
reduce_or                : reduces=or
reduce_xor               : reduces=xor
cumsum                   : linear accumulates=add
cumprod                  : continuous partial accumulates=mul
cummax                   : continuous jax_kink accumulates=max
cummin                   : continuous jax_kink accumulates=min
cumlogsumexp             : continuous

convert_element_type     : elementwise basic linear
copy                     : elementwise basic linear identity monotone
name                     : elementwise linear identity monotone
optimization_barrier device_put : identity
broadcast_in_dim reshape squeeze: linear reshapes
slice unstack split      : linear slices
rev transpose            : linear permutes
concatenate stack tile pad: linear joins
select_n                 : elementwise basic linear picks
dynamic_slice            : linear picks
dynamic_update_slice     : linear picks updates
gather                   : linear
scatter                  : linear updates
scatter-add              : linear updates scatters=add
scatter-sub              : linear updates scatters=sub
scatter-mul              : updates scatters=mul
scatter-min              : updates scatters=min
scatter-max              : updates scatters=max

closed_call eval_jaxpr remat2: call continuous
custom_jvp_call          : call continuous own_rule
custom_vjp_call          : call own_rule
cond scan                : control continuous
while                    : control

jaxregen_outcome         : elementwise linear identity monotone
jaxregen_frozen jaxregen_order jaxregen_branch: elementwise identity
jaxregen_direct          : smooth xla_only
"""
#: Functions of JAX that are smooth, though they take a maximum or switch between formulas. Its
#: releases differ in whether these names begin with an underscore.
SMOOTH_FUNCTIONS = frozenset(
    {"expit", "log_ndtr", "logaddexp", "logit", "logsumexp_impl", "softmax", "xlog1py", "xlogy"}
)
_IMPLIED = {"smooth": "elementwise continuous", "linear": "linear continuous"}


def _parse(rows: str) -> dict[str, Traits]:
    """A line that starts with a space continues the one before it."""
    table = {}
    for row in filter(None, rows.replace("\n ", " ").splitlines()):
        names, words = row.split(":")
        spelt_out = " ".join(_IMPLIED.get(word, word) for word in words.split())
        pairs = (word.partition("=") for word in spelt_out.split())
        traits = Traits()._replace(**{trait: value or True for trait, _, value in pairs})
        table |= dict.fromkeys(names.split(), traits)
    return table


TABLE = _parse(_ROWS)
UNKNOWN = Traits()


def names_where(test: Callable[[Traits], bool]) -> frozenset[str]:
    return frozenset(name for name, traits in TABLE.items() if test(traits))


def binary(name: str) -> Callable[[ArrayLike, ArrayLike], jax.Array]:
    """The function of the primitive with which another reduces, accumulates or scatters."""
    return getattr(lax, f"bitwise_{name}" if name in ("and", "or", "xor") else name)
