"""Every operation of the tape against PyTensor, in value and in gradient."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.raise_op import Assert

from bayes_stlcm.bayes.density.tape import Cells, Tape
from bayes_stlcm.bayes.density.tape_kernel import CODES, forward, reverse

A, B = pt.tensor("a", shape=(2, 3)), pt.tensor("b", shape=(2, 3))
INNER = pt.dmatrix()
UNARY = "neg exp log log1p sqrt abs sin cos sigmoid softplus gammaln erfc j0 expm1 log1mexp sqr reciprocal isnan isinf"
BINARY = "add mul sub true_div pow maximum minimum gt ge lt le eq neq"
OPERATIONS = {
    **{name: getattr(pt, name)(A) for name in UNARY.split()},
    **{name: getattr(pt, name)(A, B) for name in BINARY.split()},
    **{f"{name} of NaN": getattr(pt, name)(pt.log(A), pt.log(B)) for name in ("maximum", "minimum", "ge", "neq")},
    **{
        f"{name} {axis}": getattr(pt, name)(A, axis=axis)
        for name in ("sum", "prod", "max", "min")
        for axis in (None, -1)
    },
    **{f"{name} {axis}": getattr(pt, name)(A > 0, axis=axis) for name in ("sum", "all", "any") for axis in (0, (0, 1))},
    **{f"softmax {axis}": pt.special.softmax(A, axis=axis) for axis in (None, 0, -1)},
    **{f"log softmax {axis}": pt.special.log_softmax(A, axis=axis) for axis in (None, -1)},
    **{f"power {exponent}": A**exponent for exponent in (1, 2, 3, 0.5)},
    "all of numbers": pt.all(A, axis=0),
    "three summands": pt.add(A, B, A),
    "broadcast": A * B[0],
    "clip": pt.clip(A, B, 0.7),
    "switch": pt.switch(A > B, A * A, B),
    "switch on a number": pt.switch(A, B, 2.0),
    "switch on a constant": pt.switch(np.array([True, False, True]), A, B),
    "switch of constants": pt.switch(A > 0, 0, -np.inf),
    "sum of booleans": (A > 0) + (B > 0),
    "product of booleans": (A > 0) * (B > 0),
    "logic": ((A > 0) & (B > 0)) | ~(A > B),
    "not by subtraction": (1 - (A <= 0)) * B,
    "unsigned": (A > 0).astype("uint8") + (B > 0).astype("uint8"),
    "cast to bool": A.astype("bool"),
    "cast to int": (A > 0).astype("int32") * B,
    "fill": pt.fill(A, B[0]),
    "ones": pt.ones_like(A) * B,
    "dot": A @ B.T,
    "batched dot": pt.matmul(A[:, :, None], B[:, None, :]),
    "transpose": A.T,
    "slice": A[::-1, 1:],
    "take": A[[1, 1, 0]],
    "pick": A[[0, 1], [2, 2]],
    "reshape": A.reshape((3, 2)),
    "alloc": pt.alloc(A[0], 4, 3),
    "diagonal": pt.diagonal(A),
    "vector": pt.stack([A[0, 0], 2.5, B[1, 2]]),
    "vector of booleans": pt.all([A[0, 0] > 0, (B > 0)[1, 1]]),
    "join": pt.concatenate([A, np.ones((2, 1)), B], axis=1),
    "shape": A * A.shape[1],
    "specified shape": pt.specify_shape(A[A.shape[0] - 2 :], (2, 3)),
    "inner graph": OpFromGraph([INNER], [pt.sin(INNER) * 2])(A),
}
NUMBERS = st.floats(-8, 8).map(lambda x: round(x, 3)) | st.sampled_from([0.0, 1.0, -1.0, 1e-9, 800.0, -800.0, 2e5])
PAIRS = arrays(float, (2, 2, 3), elements=NUMBERS, fill=st.nothing())


def taped(output):
    tape, places = Tape(12), np.arange(12).reshape(2, 2, 3)
    cells = tape.cells(tape.trace([output], {A: places[0].view(Cells), B: places[1].view(Cells)})[0])
    return cells, *tape.finish()


def run(recording, x):
    """The value, and the gradient of a weighted sum of it."""
    cells, rows, initial = recording
    memory = np.concatenate([x.ravel(), initial[12:]])
    slopes = forward(rows, memory)
    return memory[cells], reverse(rows, slopes, memory.size, cells.ravel(), np.arange(1.0, cells.size + 1))[:12]


@cache
def both(name):
    output = OPERATIONS[name]
    total = (output.ravel().astype(float) * pt.arange(1.0, output.size + 1, dtype="float64")).sum()
    slopes = pt.grad(total, [A, B], disconnected_inputs="ignore")
    return taped(output), pytensor.function([A, B], [output, *slopes], mode=Mode("py", None), on_unused_input="ignore")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=25)
@given(PAIRS)
@example(np.array([[[800, 799, -800], [2e5, -2e5, 1.5]], [[1, 2, 3], [-4, 0.5, 0]]]))
def test_every_operation_equals_pytensors(x):
    for name in OPERATIONS:
        recording, reference = both(name)
        (value, slope), (wanted, *slopes) = run(recording, x), reference(*x)
        np.testing.assert_allclose(value, wanted, rtol=1e-9, atol=1e-11, err_msg=name)
        slopes = np.ravel(slopes)
        tied = name[:4] in ("max ", "min ") and np.unique(x[0]).size < 6  # where there is no derivative
        if np.isfinite(wanted).all() and not tied:
            known = np.isfinite(slopes)
            np.testing.assert_allclose(slope[known], slopes[known], rtol=1e-6, atol=1e-9, err_msg=name)


def test_the_operations_use_every_code():
    assert {CODES[code] for name in OPERATIONS for code in both(name)[0][1][:, 0]} == set(CODES)


def test_small_integers_do_not_overflow():
    recording = taped((A > 0) * 100 + (B > 0) * 100 + pt.constant(20) ** 2 * A)
    assert (run(recording, np.ones(12))[0] == 600).all()


def test_a_failed_check_gives_nan():
    recording = taped(Assert("positive")(A, B[0, 0] > 0))
    assert np.isnan(run(recording, -np.ones(12))[0]).all() and (run(recording, np.ones(12))[0] == 1).all()


BEYOND = {
    "an unknown function": pt.tanh(A),
    "single precision": A.astype("float32"),
    "rounding": A.astype("int64"),
    "bits": ~(A > 0).astype("int8"),
    "bits of two": (A > 0).astype("int8") & 2,
    "an index that varies": A[(B[0, 0] > 0).astype("int64")],
    "a mask": A[B > 0],
    "no values": A[:0].sum(),
    "a draw": A + pm.Normal.dist(),
    "a stopped gradient": pytensor.gradient.zero_grad(A),
    "a check that always fails": Assert("never")(A, pt.constant(False)),
    "cumulative sum": pt.cumsum(A),
}


@pytest.mark.parametrize("name", BEYOND)
def test_what_the_tape_cannot_honour_is_left_to_pytensor(name):
    with pytest.raises(NotImplementedError):
        taped(BEYOND[name])
