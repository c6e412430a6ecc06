"""The built-in diffusions, with their exact transition densities where those are known.

| Model | Drift | Diffusion |
|---|---|---|
| `ou` | θ0 + θ1 x | γ |
| `cir` | θ0 + θ1 x | γ √x |
| `ckls` | θ0 + θ1 x | γ x^ψ |
| `gbm` | θ0 x | γ x |
| `cev` | θ0 x | γ x^ψ |
"""

from __future__ import annotations

import math

import numpy as np
import scipy.special
import torch
from torch import Tensor

from estimators.smc.diffusion import Diffusion
from estimators.smc.parameters import Theta
from estimators.smc.transitions import normal_log_density

_REAL = (-math.inf, math.inf)
_POSITIVE = (0.0, math.inf)
_SCALE = (0.0, math.inf, "log")
# Wider than the paper's [0, 1]: interest rates often have an elasticity near 1.5.
_ELASTICITY = (0.0, 3.0)


def exprel(x: Tensor) -> Tensor:
    """(eˣ − 1) / x, which is 1 at 0."""
    return torch.where(x.abs() < 1e-12, 1.0, x.expm1() / x)


def _affine(x: Tensor, theta: Theta) -> Tensor:
    return theta["theta0"] + theta["theta1"] * x


def _proportional(x: Tensor, theta: Theta) -> Tensor:
    return theta["theta0"] * x


def _constant(x: Tensor, theta: Theta) -> Tensor:
    return theta["gamma"]


def _square_root(x: Tensor, theta: Theta) -> Tensor:
    return theta["gamma"] * x.sqrt()


def _linear(x: Tensor, theta: Theta) -> Tensor:
    return theta["gamma"] * x


def _power(x: Tensor, theta: Theta) -> Tensor:
    return theta["gamma"] * (theta["psi"] * x.log()).exp()


def _ou_density(x0: Tensor, x1: Tensor, dt: Tensor, theta: Theta) -> Tensor:
    rate = theta["theta1"] * dt
    mean = x0 + _affine(x0, theta) * dt * exprel(rate)
    return normal_log_density(x1, mean, theta["gamma"] * (dt * exprel(2 * rate)).sqrt())


def _gbm_density(x0: Tensor, x1: Tensor, dt: Tensor, theta: Theta) -> Tensor:
    mean = (theta["theta0"] - theta["gamma"] ** 2 / 2) * dt
    return normal_log_density((x1 / x0).log(), mean, theta["gamma"] * dt.sqrt()) - x1.log()


def _cir_density(x0: Tensor, x1: Tensor, dt: Tensor, theta: Theta) -> Tensor:
    """The process is reflected at zero, if it gets there."""
    rate, variance = theta["theta1"] * dt, theta["gamma"] ** 2
    scale = 2 / (variance * dt * exprel(rate))
    index = float(2 * theta["theta0"] / variance - 1)
    return scale.log() + _squared_bessel(scale * x0 * rate.exp(), scale * x1, index, index)


def _cev_density(x0: Tensor, x1: Tensor, dt: Tensor, theta: Theta) -> Tensor:
    """x^(2 − 2ψ) is a squared Bessel process in another time, which is absorbed at zero."""
    b = 1 - float(theta["psi"])
    if abs(b) < 1e-7:
        return _gbm_density(x0, x1, dt, theta)
    rate = 2 * b * theta["theta0"] * dt
    scale = 1 / (2 * (b * theta["gamma"]) ** 2 * dt * exprel(rate))
    u, w = scale * x0 ** (2 * b) * rate.exp(), scale * x1 ** (2 * b)
    return (2 * abs(b) * w / x1).log() + _squared_bessel(u, w, -1 / (2 * b), 1 / abs(2 * b))


def _squared_bessel(u: Tensor, w: Tensor, index: float, order: float) -> Tensor:
    """The log of (w / u)^(index / 2) exp(−u − w) I_order(2 √(uw))."""
    bessel = _log_scaled_bessel(order, (2 * u.sqrt() * w.sqrt()).cpu().numpy())
    return index / 2 * (w / u).log() - (u.sqrt() - w.sqrt()).square() + u.new_tensor(bessel)


def _log_scaled_bessel(order: float, z: np.ndarray) -> np.ndarray:
    """log I(z) − z. SciPy's underflows at a large order, and gives NaN at a large z."""
    value = scipy.special.ive(order, z)
    usable = value > 1e-290
    # Debye's uniform expansion, to first order. It is used only where `radius` is large.
    radius = np.hypot(order, z)
    debye = order**2 / (radius + z) - order * np.arcsinh(order / z) - np.log(2 * np.pi * radius) / 2
    debye += (3 - 5 * (order / radius) ** 2) / (24 * radius)
    return np.where(usable, np.log(np.where(usable, value, 1.0)), debye)


ou = Diffusion(
    _affine,
    _constant,
    {"theta0": _REAL, "theta1": _REAL, "gamma": _SCALE},
    log_transition=_ou_density,
)
cir = Diffusion(
    _affine,
    _square_root,
    {"theta0": _POSITIVE, "theta1": _REAL, "gamma": _SCALE},
    _POSITIVE,
    log_transition=_cir_density,
)
ckls = Diffusion(
    _affine,
    _power,
    {"theta0": _REAL, "theta1": _REAL, "gamma": _SCALE, "psi": _ELASTICITY},
    _POSITIVE,
)
gbm = Diffusion(
    _proportional,
    _linear,
    {"theta0": _REAL, "gamma": _SCALE},
    _POSITIVE,
    log_transition=_gbm_density,
)
cev = Diffusion(
    _proportional,
    _power,
    {"theta0": _REAL, "gamma": _SCALE, "psi": _ELASTICITY},
    _POSITIVE,
    log_transition=_cev_density,
)
