"""The compiled interpreter of a tape of scalar operations, forwards and in reverse."""

import math

import numpy as np
from numba import njit

# Named as PyTensor's scalar Ops. "When" is its first argument where the second is true, else 0.
CODES = (
    *("Add", "Mul", "Sub", "TrueDiv", "Pow", "When", "Maximum", "Minimum", "GT", "GE", "LT", "LE", "EQ", "NEQ"),
    *("Neg", "Exp", "Log", "Log1p", "Sqrt", "Abs", "Sin", "Cos", "Sigmoid", "Softplus", "GammaLn", "Erfc", "J0"),
    *("Expm1", "Log1mexp"),
)
ADD, MUL, SUB, DIV, POW, WHEN, MAX, MIN, GT, GE, LT, LE, EQ, NEQ = range(14)
NEG, EXP, LOG, LOG1P, SQRT, ABS, SIN, COS, SIGMOID, SOFTPLUS, GAMMALN, ERFC, J0, EXPM1, LOG1MEXP = range(14, 29)

_compiled = njit(nogil=True, cache=True, error_model="numpy")


@_compiled
def _bessel(order: int, x: float) -> float:
    """J0 or J1 by Bessel's integral, on which the midpoint rule converges geometrically."""
    if not abs(x) < 1000:  # Hankel's expansion
        z = abs(x)
        mu = 4 * order**2
        phase = z - (order + 0.5) * np.pi / 2
        first = (mu - 1) / (8 * z)
        wave = (1 - first * (mu - 9) / (16 * z)) * np.cos(phase) - first * np.sin(phase)
        return np.sqrt(2 / (np.pi * z)) * wave * np.sign(x) ** order
    count = int(0.6 * abs(x)) + 24
    total = 0.0
    for i in range(count):
        angle = (i + 0.5) * np.pi / count
        total += np.cos(order * angle - x * np.sin(angle))
    return total / count


@_compiled
def _digamma(x: float) -> float:
    """By reflection, by ψ(x) = ψ(x + 1) − 1 / x, and then by its asymptotic series."""
    total = 0.0
    if x < 0:
        total = -np.pi / np.tan(np.pi * x)
        x = 1 - x
    while x < 12:
        total -= 1 / x
        x += 1
    y = 1 / (x * x)
    return total + np.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))


@_compiled
def _unary(code: int, a: float) -> tuple[float, float]:
    """A function and its derivative."""
    if code == EXP:
        return np.exp(a), np.exp(a)
    if code == NEG:
        return -a, -1.0
    if code == LOG:
        return np.log(a), 1 / a
    if code == LOG1P:
        return np.log1p(a), 1 / (1 + a)
    if code == SQRT:
        return np.sqrt(a), 0.5 / np.sqrt(a)
    if code == ABS:
        return abs(a), np.sign(a)
    if code == SIN:
        return np.sin(a), np.cos(a)
    if code == COS:
        return np.cos(a), -np.sin(a)
    if code == SIGMOID:
        return 1 / (1 + np.exp(-a)), 0.25 / np.cosh(a / 2) ** 2
    if code == SOFTPLUS:
        return np.logaddexp(0.0, a), 1 / (1 + np.exp(-a))
    if code == GAMMALN:
        return math.lgamma(a), _digamma(a)
    if code == ERFC:
        return math.erfc(a), -2 / np.sqrt(np.pi) * np.exp(-a * a)
    if code == EXPM1:
        return np.expm1(a), np.exp(a)
    if code == LOG1MEXP:  # log(1 − exp(a)), in the form that keeps its digits on either side
        return np.log1p(-np.exp(a)) if a < -np.log(2) else np.log(-np.expm1(a)), -1 / np.expm1(-a)
    return _bessel(0, a), -_bessel(1, a)


@_compiled
def _binary(code: int, a: float, b: float) -> tuple[float, float, float]:
    """A function and its two derivatives."""
    if code == SUB:
        return a - b, 1.0, -1.0
    if code == DIV:
        return a / b, 1 / b, -a / (b * b)
    if code == POW:
        return a**b, b * a ** (b - 1), a**b * np.log(a) if a != 0 else 0.0
    if code == WHEN:
        return (a, 1.0, 0.0) if b != 0 else (0.0, 0.0, 0.0)
    if code in (MAX, MIN):
        return (a, 1.0, 0.0) if a != a or (a >= b if code == MAX else a <= b) else (b, 0.0, 1.0)
    return 1.0 if (a > b, a >= b, a < b, a <= b, a == b, a != b)[code - GT] else 0.0, 0.0, 0.0


@_compiled
def forward(tape: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Run the rows (code, result, first, second) of ``tape`` on ``cells``; return each row's derivatives."""
    derivatives = np.empty((tape.shape[0], 2))
    for k in range(tape.shape[0]):
        code = tape[k, 0]
        a = cells[tape[k, 2]]
        b = cells[tape[k, 3]]
        if code == MUL:
            value, first, second = a * b, b, a
        elif code == ADD:
            value, first, second = a + b, 1.0, 1.0
        elif code < NEG:
            value, first, second = _binary(code, a, b)
        else:
            value, first = _unary(code, a)
            second = 0.0
        cells[tape[k, 1]] = value
        derivatives[k, 0] = first
        derivatives[k, 1] = second
    return derivatives


@_compiled
def reverse(tape: np.ndarray, derivatives: np.ndarray, size: int, seeded: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The gradient of Σ seeds · cells[seeded] in all ``size`` cells."""
    adjoint = np.zeros(size)
    for i in range(seeded.size):
        adjoint[seeded[i]] += seeds[i]
    for k in range(tape.shape[0] - 1, -1, -1):
        weight = adjoint[tape[k, 1]]
        if weight != 0:  # a branch that was not taken may hold NaN
            for side in range(2):
                if derivatives[k, side] != 0:  # nor does an infinite weight pass through a comparison
                    adjoint[tape[k, 2 + side]] += weight * derivatives[k, side]
    return adjoint
