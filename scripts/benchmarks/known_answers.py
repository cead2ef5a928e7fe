"""Problems with known answers, on which tolerance.py measures the true error."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import rbfx
from rbfx import Ball, Box, Derivative, Diffusion, Dirichlet, Flux, Laplacian, Neumann

Function = Callable[..., Any]
SQUARE = Box((0, 0), (1, 1))
CUBE = Box((0, 0, 0), (1, 1, 1))
ROD = Box((0,), (1,))
DISC = Ball((0, 0), 1)
ZERO = Dirichlet(0.0)


class Steady(NamedTuple):
    """`exact` takes many points."""

    name: str
    domain: rbfx.AbstractDomain
    operator: rbfx.AbstractOperator
    source: Any
    conditions: Any
    exact: Function


class Transient(NamedTuple):
    """`exact` takes a time and many points, and `options` go to `evolve`."""

    name: str
    domain: rbfx.AbstractDomain
    operator: rbfx.AbstractOperator
    initial: Any
    conditions: Any
    exact: Function
    options: dict[str, Any]


def laplacian(u: Function) -> Function:
    return lambda x: jnp.trace(jax.hessian(u)(x))


def poisson(name: str, domain: rbfx.AbstractDomain, u: Function) -> Steady:
    return Steady(name, domain, Laplacian(), laplacian(u), Dirichlet(u), jax.vmap(u))


def harmonic(name: str, domain: rbfx.AbstractDomain, u: Function) -> Steady:
    return Steady(name, domain, Laplacian(), 0.0, Dirichlet(u), jax.vmap(u))


def wedge(degrees: float) -> rbfx.Polygon:
    """Its first edge leaves the origin along x, and its last returns at this angle."""
    angles = np.radians(np.linspace(0, degrees, 6))
    rim = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return rbfx.Polygon([(0, 0), *rim], names=["first", *5 * ["far"], "last"])


def singular(degrees: float, power: float, wave: Function = jnp.sin) -> Function:
    def u(x: Any) -> Any:
        half = np.radians(degrees) / 2
        turned = (x[0] + 1j * x[1]) * np.exp(-1j * half)
        return jnp.abs(turned) ** power * wave(power * (jnp.angle(turned) + half))

    return u


def corners() -> Iterator[Steady]:
    for degrees in 135, 225, 270, 315, 350:
        yield harmonic(f"corner of {degrees}°", wedge(degrees), singular(degrees, 180 / degrees))
    for degrees in 270, 330:
        u = singular(degrees, 180 / degrees, jnp.cos)
        walls = {"far": Dirichlet(u), "*": Neumann(0.0)}
        name = f"insulated corner of {degrees}°"
        yield Steady(name, wedge(degrees), Laplacian(), 0.0, walls, jax.vmap(u))
    for degrees in 120, 170:
        u = singular(degrees, 90 / degrees)
        walls = {"last": Neumann(0.0), "*": Dirichlet(u)}
        name = f"change of condition at {degrees}°"
        yield Steady(name, wedge(degrees), Laplacian(), 0.0, walls, jax.vmap(u))


def layers() -> Iterator[Steady]:
    for domain, width in (ROD, 1e-2), (ROD, 1e-5), (SQUARE, 0.03):

        def decay(x: Any, width: float = width) -> Any:
            return jnp.exp(-x[0] / width)

        def outflow(x: Any, width: float = width) -> Any:
            return jnp.exp((x[0] - 1) / width)

        place = f"{width:g} wide in {domain.dimension}-D"
        reaction = width**2 * Laplacian() - rbfx.Identity()
        yield Steady(f"layer {place}", domain, reaction, 0.0, Dirichlet(decay), jax.vmap(decay))
        flow = width * Laplacian() - Derivative(0)
        yield Steady(f"outflow {place}", domain, flow, 0.0, Dirichlet(outflow), jax.vmap(outflow))
    yield poisson("curved front", SQUARE, lambda x: jnp.arctan(25 * (jnp.hypot(*(x + 0.1)) - 0.7)))


def sources() -> Iterator[Steady]:
    for width in 0.1, 0.02, 0.002:

        def peak(x: Any, width: float = width) -> Any:
            return jnp.exp(-jnp.sum((x - jnp.array([0.43, 0.57])) ** 2) / width**2)

        yield poisson(f"peak {width:g} wide", SQUARE, peak)
    for radius in 0.3, 0.01:

        def heated(x: Any, a: float = radius) -> Any:
            s = x @ x
            return jnp.where(s < a**2, (a**2 - s) / 4, 0.0) - a**2 / 4 * jnp.log(s.clip(a**2))

        def spot(x: Any, a: float = radius) -> Any:
            return jnp.where(x @ x < a**2, -1.0, 0.0)

        yield Steady(f"heated spot of {radius:g}", DISC, Laplacian(), spot, ZERO, jax.vmap(heated))


def inclusion(k: float, a: float, dimension: int) -> Function:
    """Around a ball of conductivity k, in a unit gradient."""
    strength = (1 - k) / (k + dimension - 1)
    return lambda x: x[0] * (1 + strength * (a**2 / (x @ x).clip(a**2)) ** (dimension / 2))


def materials() -> Iterator[Steady]:
    for k in 1e-3, 10.0, 1e3:
        parts = rbfx.Regions({"core": Ball((0, 0), 0.3), "rest": Box((-1, -1), (1, 1))})
        u = inclusion(k, 0.3, 2)
        operator = Diffusion({"core": k, "rest": 1.0})
        yield Steady(f"inclusion of {k:g}", parts, operator, 0.0, Dirichlet(u), jax.vmap(u))
    u = inclusion(20.0, 0.4, 2)
    operator = Diffusion(lambda x: jnp.where(x @ x < 0.16, 20.0, 1.0))
    yield Steady("inclusion with no region", DISC, operator, 0.0, Dirichlet(u), jax.vmap(u))


def smooth() -> Iterator[Steady]:
    yield poisson("waves", SQUARE, lambda x: jnp.sin(9 * x[0]) * jnp.cos(7 * x[1]))
    for bore in 0.5, 0.002:
        yield harmonic(f"pipe with a bore of {bore:g}", DISC - Ball((0, 0), bore), log_radius)
    yield poisson("thin strip", Box((0, 0), (1, 0.005)), lambda x: jnp.sin(5 * x[0] + 40 * x[1]))
    yield poisson("a chip in SI units", Box((0, 0), (2e-6, 1e-6)), lambda x: 1e9 * bump(x / 1e-6))

    def ripple(x: Any) -> Any:
        return jnp.sin(12 * x[0] + 5 * x[1])

    helmholtz = Laplacian() + 169 * rbfx.Identity()
    yield Steady("Helmholtz", SQUARE, helmholtz, 0.0, Dirichlet(ripple), jax.vmap(ripple))
    ring = Box((0, 0), (1, 1), periodic=(True, False))
    yield poisson("periodic", ring, lambda x: jnp.exp(2 * jnp.sin(2 * np.pi * x[0]) * x[1]))

    def kirchhoff(x: Any) -> Any:
        return jnp.log(1.05 + x[0] * x[1] - x[0])

    nonlinear = rbfx.Equation(lambda x, u, grad: jnp.exp(u) * grad)
    yield Steady("nonlinear", SQUARE, nonlinear, 0.0, Dirichlet(kirchhoff), jax.vmap(kirchhoff))


def log_radius(x: Any) -> Any:
    return jnp.log(x @ x)


def bump(x: Any) -> Any:
    return 1 / (1 + 10 * jnp.sum((x - 0.4) ** 2))


def loaded(name: str, domain: rbfx.AbstractDomain, nu: float, held: str, u: Function) -> Steady:
    """A solid with no body force, under the tractions of this displacement."""
    solid = rbfx.elasticity(1.0, nu, dimension=domain.dimension)
    traction = Flux(lambda x, normal, _: solid.flux(x, u(x), jax.jacfwd(u)(x)) @ normal)
    return Steady(name, domain, solid, 0.0, {held: Dirichlet(u), "*": traction}, jax.vmap(u))


def solids() -> Iterator[Steady]:
    nu = 0.3

    def kirsch(x: Any) -> Any:
        z = x[0] + 1j * x[1]
        a = 0.2**2
        kappa = (3 - nu) / (1 + nu)
        potential = z / 4 + a / (2 * z)
        slope = 1 / 4 - a / (2 * z**2)
        second = -(z + a / z - a**2 / z**3) / 2
        w = (1 + nu) * (kappa * potential - z * jnp.conj(slope) - jnp.conj(second))
        return jnp.array([w.real, w.imag])

    def cantilever(p: Any) -> Any:
        x, y = p
        along = -y * ((60 - 3 * x) * x + (2 + nu) * (y**2 - 0.25))
        return jnp.array([along, 3 * nu * y**2 * (10 - x) + (4 + 5 * nu) * x / 4 + (30 - x) * x**2])

    plate = Box((-1, -1), (1, 1)) - Ball((0, 0), 0.2)
    yield loaded("plate with a hole", plate, nu, "xmin", kirsch)
    yield loaded("cantilever", Box((0, -0.5), (10, 0.5)), nu, "xmin", cantilever)
    tube = DISC - Ball((0, 0), 0.1, name="bore")
    yield loaded("tube under pressure", tube, nu, "surface", lambda x: x / (x @ x))
    yield loaded("rubber tube", tube, 0.5, "surface", lambda x: x / (x @ x))


def in_space() -> Iterator[Steady]:
    ball = Ball((0, 0, 0), 1)
    yield poisson("bump in a cube", CUBE, bump)
    yield poisson("waves in a ball", ball, lambda x: jnp.sin(3 * x[0]) * jnp.cos(2 * x[1] + x[2]))
    shell = ball - Ball((0, 0, 0), 0.3, name="bore")
    walls = {"bore": Dirichlet(1 / 0.3), "*": Dirichlet(1.0)}
    yield Steady("shell", shell, Laplacian(), 0.0, walls, jax.vmap(lambda x: (x @ x) ** -0.5))
    parts = rbfx.Regions({"core": Ball((0, 0, 0), 0.4), "rest": ball})
    u = inclusion(10.0, 0.4, 3)
    operator = Diffusion({"core": 10.0, "rest": 1.0})
    yield Steady("inclusion in 3-D", parts, operator, 0.0, Dirichlet(u), jax.vmap(u))

    def dilating(x: Any) -> Any:
        offset = x - jnp.array([1.4, 0.5, 0.5])
        return offset * (offset @ offset) ** -1.5

    yield loaded("solid block", CUBE, 0.3, "xmin", dilating)


def steady_problems() -> list[Steady]:
    groups = corners, layers, sources, materials, smooth, solids, in_space
    return [problem for group in groups for problem in group()]


def sine(x: Any) -> Any:
    return jnp.prod(jnp.sin(np.pi * x), axis=-1)


def quenches() -> Iterator[Transient]:
    odd = np.pi * np.arange(1, 4000, 2)

    def slab(t: float, x: np.ndarray) -> np.ndarray:
        return np.prod(
            [np.sin(np.outer(s, odd)) @ (4 / odd * np.exp(-(odd**2) * t)) for s in x.T], 0
        )

    def disc(t: float, x: np.ndarray) -> np.ndarray:
        z = special.jn_zeros(0, 200)
        modes = special.j0(np.outer(np.linalg.norm(x, axis=1), z))
        return modes @ (2 / z / special.j1(z) * np.exp(-(z**2) * t))

    heat = Laplacian()
    early = {"t1": 0.2, "ts": [1e-6, 1e-3, 0.2]}
    yield Transient("quench of a slab", ROD, heat, 1.0, ZERO, slab, early)
    later = {"t1": 0.2, "ts": [5e-3, 0.05, 0.2]}
    yield Transient("quench of a disc", DISC, heat, 1.0, ZERO, disc, later)
    warmed = Dirichlet(100.0)
    yield Transient(
        "warmed plate", SQUARE, heat, 20.0, warmed, lambda t, x: 100 - 80 * slab(t, x), {"t1": 1.0}
    )

    def switched(t: float, x: np.ndarray) -> np.ndarray:
        return 1 - slab(t - 0.333, x) if t > 0.333 else 0 * x[:, 0]

    walls = Dirichlet(lambda t, x: jnp.where(t > 0.333, 1.0, 0.0))
    yield Transient("walls switched on", ROD, heat, 0.0, walls, switched, {"t1": 1.0})


def pulses() -> Iterator[Transient]:
    def response(t: float, start: float, end: float, rate: float) -> float:
        ages = np.maximum(t - np.array([end, start]), 0.0)
        return float(-np.diff(np.exp(-rate * ages))[0] / rate)

    for domain, width in (ROD, 1e-6), (SQUARE, 0.02):
        rate = domain.dimension * np.pi**2

        def source(t: Any, x: Any, width: float = width) -> Any:
            return jnp.where((t > 0.305) & (t < 0.305 + width), sine(x), 0.0)

        def exact(t: float, x: np.ndarray, width: float = width, rate: float = rate) -> Any:
            return response(t, 0.305, 0.305 + width, rate) * sine(x)

        options = {"t1": 1.0, "source": source}
        yield Transient(f"pulse of {width:g}", domain, Laplacian(), 0.0, ZERO, exact, options)

    def flash(t: Any, x: Any) -> Any:
        return jnp.exp(-(((t - 0.505) / 1e-3) ** 2)) * sine(x)

    def after_flash(t: float, x: np.ndarray) -> Any:
        half = np.pi**2 * 1e-3 / 2
        s = (t - 0.505) / 1e-3
        size = 1e-3 * np.sqrt(np.pi) / 2 * np.exp(half**2 - 2 * half * s) * special.erfc(half - s)
        return size * sine(x)

    options = {"t1": 1.0, "source": flash}
    yield Transient("Gaussian flash", ROD, Laplacian(), 0.0, ZERO, after_flash, options)

    def train(t: Any, x: Any) -> Any:
        return jnp.where(t % 0.1 < 0.013, sine(x), 0.0)

    def after_train(t: float, x: np.ndarray) -> Any:
        return sum(response(t, k / 10, k / 10 + 0.013, np.pi**2) for k in range(10)) * sine(x)

    options = {"t1": 1.0, "source": train}
    yield Transient("train of pulses", ROD, Laplacian(), 0.0, ZERO, after_train, options)


def given_on_walls(
    name: str, domain: rbfx.AbstractDomain, operator: Any, u: Function, **options: Any
) -> Transient:
    exact = jax.vmap(u, (None, 0))
    return Transient(name, domain, operator, lambda x: u(0.0, x), Dirichlet(u), exact, options)


def motions() -> Iterator[Transient]:
    def seasons(t: Any, x: Any) -> Any:
        return jnp.exp(-5 * x[0]) * jnp.cos(50 * t - 5 * x[0])

    def plume(t: Any, x: Any) -> Any:
        spread = 0.02 + 0.04 * t
        return jnp.exp(-((x[0] - 0.3 - 0.4 * t) ** 2 + (x[1] - 0.5) ** 2) / spread) / spread

    def fisher(t: Any, x: Any) -> Any:
        return (1 + jnp.exp(x[0] / 6**0.5 - 5 * t / 6)) ** -2

    def burgers(t: Any, x: Any) -> Any:
        return 0.5 - 0.5 * jnp.tanh((x[0] - 0.2 - t / 2) / 0.04)

    yield given_on_walls("seasons", ROD, Laplacian(), seasons, t1=1.0)
    yield given_on_walls("plume", SQUARE, 0.01 * Laplacian() - 0.4 * Derivative(0), plume, t1=1.0)
    growth = {"t1": 10.0, "reaction": lambda u: u * (1 - u)}
    yield given_on_walls("Fisher's front", Box((-10,), (40,)), Laplacian(), fisher, **growth)
    viscous = rbfx.Equation(lambda x, u, grad: 0.01 * grad - u**2 / 2)
    yield given_on_walls("Burgers' shock", ROD, viscous, burgers, t1=1.0)
    for name, domain, t1 in ("string", ROD, 20.0), ("membrane", SQUARE, 3.0):

        def standing(t: float, x: np.ndarray) -> Any:
            return np.cos(np.pi * x.shape[1] ** 0.5 * t) * sine(x)

        options = {"t1": t1, "velocity": 0.0}
        yield Transient(name, domain, Laplacian(), sine, ZERO, standing, options)

    def cooling(t: float, x: np.ndarray) -> Any:
        return np.exp(-3 * np.pi**2 * t) * sine(x)

    yield Transient("cooling cube", CUBE, Laplacian(), sine, ZERO, cooling, {"t1": 0.1})


def transient_problems() -> list[Transient]:
    return [*quenches(), *pulses(), *motions()]
