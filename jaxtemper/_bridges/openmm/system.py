"""Reading an OpenMM `System`."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jaxtemper._backend import materialize, part
from jaxtemper._bridges.openmm import terms
from jaxtemper._bridges.openmm.expressions import UnknownNameError
from jaxtemper._bridges.openmm.solvent import Solvent
from jaxtemper._errors.faults import require
from jaxtemper._targets import Position

if TYPE_CHECKING:
    import openmm


_WITHOUT_ENERGY = ("CMMotionRemover", "AndersenThermostat")


@part
class Molecule:
    _name = "from_openmm"
    masses: np.ndarray
    _terms: tuple[object, ...]

    def __call__(self, positions: Position) -> Array:
        positions, expected = jnp.asarray(positions), (len(self.masses), 3)
        if positions.shape != expected:
            raise ValueError(
                f"This system takes positions of shape {expected}, in nm, but got shape "
                f"{positions.shape}."
            )
        dtype = jnp.result_type(positions.dtype, jnp.float32)

        def cast(leaf: np.ndarray | float) -> Array:
            is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, dtype if is_real else None)

        axes = materialize(list(jnp.unstack(positions.astype(dtype), axis=1)))
        parts = jax.tree.map(cast, self._terms)
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return sum((term.energy(axes) for term in parts), jnp.zeros((), dtype))


def from_openmm(system: "openmm.System") -> Any:
    """An OpenMM `System` as a potential in kJ/mol of positions `(atom, 3)` in nm.

    It reproduces harmonic bonds and angles, periodic and Ryckaert-Bellemans torsions, non-bonded
    forces with their exceptions, and OpenMM's implicit solvents. Any other force, a cutoff, a
    periodic box, a constraint or a virtual site is refused by name. The cost grows as the square
    of the number of atoms.

    Returns:
        The potential. Its attribute `masses`, `(atom,)` in daltons, suits an integrator's `mass=`,
        whose `step_size` is then in ps.

    >>> import openmm
    >>> system, bond = openmm.System(), openmm.HarmonicBondForce()
    >>> _ = bond.addBond(system.addParticle(12.0), system.addParticle(16.0), 0.1, 200.0)
    >>> _ = system.addForce(bond)
    >>> potential = jt.from_openmm(system)
    >>> round(float(potential(jnp.array([[0.0, 0.0, 0.0], [0.0, 0.2, 0.0]]))), 3)
    1.0
    """
    openmm = require("openmm", "openmm")
    if not isinstance(system, openmm.System):
        raise TypeError(
            "from_openmm takes an openmm.System, such as ForceField.createSystem returns, "
            f"not a {type(system).__name__}."
        )
    masses = _rows(system.getParticleMass, system.getNumParticles()).ravel()
    forces = [f for f in system.getForces() if type(f).__name__ not in _WITHOUT_ENERGY]
    if faults := _faults(system, masses, forces):
        raise ValueError(f"from_openmm cannot reproduce this system. {' '.join(faults)}")
    _check_as_openmm_does(openmm, system)
    read = [_READERS[type(force).__name__](force, len(masses)) for force in forces]
    bonded = tuple(x for x in read if isinstance(x, terms.Bonds | terms.Angles | terms.Torsions))
    others = tuple(x for x in read if isinstance(x, terms.Pairs | Solvent))
    molecule = Molecule(masses, (terms.Bonded(bonded),) * bool(bonded) + others)
    try:
        jax.eval_shape(molecule, jnp.zeros((len(masses), 3)))
    except UnknownNameError as error:
        raise ValueError(
            f"from_openmm cannot reproduce this system's CustomGBForce, which uses {error}. Use "
            "one of OpenMM's own implicit solvents, such as implicit/obc2.xml."
        ) from None
    return molecule


def _check_as_openmm_does(openmm: Any, system: "openmm.System") -> None:
    try:
        platform = openmm.Platform.getPlatformByName("Reference")
        openmm.Context(system, openmm.VerletIntegrator(1e-3), platform)
    except openmm.OpenMMException as error:
        raise ValueError(f"OpenMM itself refuses this system. {error}") from None


def _faults(system: "openmm.System", masses: np.ndarray, forces: list[Any]) -> list[str]:
    faults = []
    if not masses.size:
        faults.append("It has no particles: add some.")
    if count := system.getNumConstraints():
        faults.append(
            f"It has {count} constraints: create it with constraints=None and rigidWater=False."
        )
    if any(map(system.isVirtualSite, range(len(masses)))):
        faults.append("It has virtual sites: use a force field without any.")
    elif (masses <= 0).any():
        faults.append(
            f"Particle {np.argmin(masses)} has no mass, so OpenMM holds it fixed: give it one."
        )
    for force in forces:
        name = type(force).__name__
        if name not in _READERS:
            faults.append(f"Its {name} is not supported: remove it, and add its energy in JAX.")
        elif force.usesPeriodicBoundaryConditions():
            faults.append(f"Its {name} uses a periodic box: pass nonbondedMethod=NoCutoff.")
        elif hasattr(force, "NoCutoff") and force.getNonbondedMethod() != force.NoCutoff:
            faults.append(f"Its {name} has a cutoff: pass nonbondedMethod=NoCutoff.")
        elif name == "NonbondedForce" and (
            force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets()
        ):
            faults.append(f"Its {name} has parameter offsets: add them into its parameters.")
    return faults


def _rows(getter: Callable[[int], Any], count: int) -> np.ndarray:
    """What a getter returns for each index, `(field, index)`, in OpenMM's standard units."""
    unit = require("openmm.unit", "openmm")

    def bare(value: Any) -> ArrayLike:
        return value.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(value) else value

    found = (getter(index) for index in range(count))
    rows = [list(map(bare, row if isinstance(row, list | tuple) else [row])) for row in found]
    return np.array(rows, np.float64).T


def _harmonic(kind: type, name: str, force: "openmm.Force", _: int) -> Any:
    rows = _rows(getattr(force, f"get{name}Parameters"), getattr(force, f"getNum{name}s")())
    return kind(rows[:-2].astype(np.int32), *rows[-2:]) if rows.size else None


def _periodic_torsions(force: "openmm.Force", _: int) -> Any:
    if not (rows := _rows(force.getTorsionParameters, force.getNumTorsions())).size:
        return None
    order, phase, height = rows[4:]
    series = np.zeros((int(order.max()) + 1, len(order)), complex)
    series[order.astype(int), np.arange(len(order))] = height * np.exp(1j * phase)
    series[0] += height
    return _torsions(rows[:4], series)


def _power_torsions(force: "openmm.Force", _: int) -> Any:
    """Ryckaert and Bellemans's: a polynomial in -cos φ."""
    if not (rows := _rows(force.getTorsionParameters, force.getNumTorsions())).size:
        return None
    powers = [np.pad(chebyshev.chebpow([0, -1], n), (0, 5 - n)) for n in range(6)]
    return _torsions(rows[:4], np.transpose(powers) @ rows[4:])


def _torsions(atoms: np.ndarray, series: np.ndarray) -> terms.Torsions:
    """Terms on the same four atoms share their geometry."""
    unique, place = np.unique(atoms.astype(np.int32), axis=1, return_inverse=True)
    summed = np.zeros((len(series), unique.shape[1]), complex)
    np.add.at(summed.T, place.ravel(), series.T)
    return terms.Torsions(unique, summed.real.copy(), summed.imag.copy())


def _nonbonded(force: "openmm.Force", size: int) -> terms.Pairs:
    charge, sigma, depth = _rows(force.getParticleParameters, size)
    tables = [np.outer(charge, charge), (sigma[:, None] + sigma) / 2, np.outer(depth, depth) ** 0.5]
    pairs = np.stack(tables) * (1 - np.eye(size)) * force.getIncludeDirectSpace()
    if (rows := _rows(force.getExceptionParameters, force.getNumExceptions())).size:
        first, second = rows[:2].astype(int)
        pairs[:, first, second] = pairs[:, second, first] = rows[2:] * force.getIncludeDirectSpace()
    # A pair with no depth has any size, which could overflow at short range.
    return terms.Pairs(terms.COULOMB * pairs[0], pairs[1] ** 2 * (pairs[2] != 0), pairs[2])


def _obc(force: "openmm.Force", size: int) -> Solvent:
    atoms = dict(
        zip(("charge", "radius", "scale"), _rows(force.getParticleParameters, size), strict=True)
    )
    contrast = 1 / force.getSoluteDielectric() - 1 / force.getSolventDielectric()
    tension = _rows(lambda _: force.getSurfaceAreaEnergy(), 1).item()
    return Solvent.obc(atoms, contrast, tension, np.ones((size, size), bool))


def _custom_solvent(force: "openmm.Force", size: int) -> Solvent:
    def each(getter: str, counter: str) -> list[Any]:
        return [getattr(force, getter)(i) for i in range(getattr(force, f"getNum{counter}s")())]

    names = each("getPerParticleParameterName", "PerParticleParameter")
    settings = (each(f"getGlobalParameter{x}", "GlobalParameter") for x in ("Name", "DefaultValue"))
    tables, is_included = {}, np.ones((size, size), bool)
    for index, name in enumerate(each("getTabulatedFunctionName", "TabulatedFunction")):
        function = force.getTabulatedFunction(index)
        if type(function).__name__ == "Discrete2DFunction":  # Any other is an unknown name.
            *shape, values = function.getFunctionParameters()
            tables[name] = np.reshape(values, shape, order="F")
    for first, second in each("getExclusionParticles", "Exclusion"):
        is_included[first, second] = is_included[second, first] = False
    return Solvent(
        dict(zip(names, _rows(force.getParticleParameters, size), strict=True)),
        dict(zip(*settings, strict=True)),
        tables,
        is_included,
        tuple(map(tuple, each("getComputedValueParameters", "ComputedValue"))),
        tuple(map(tuple, each("getEnergyTermParameters", "EnergyTerm"))),
    )


_READERS: dict[str, Callable[[object, int], object]] = {
    "HarmonicBondForce": functools.partial(_harmonic, terms.Bonds, "Bond"),
    "HarmonicAngleForce": functools.partial(_harmonic, terms.Angles, "Angle"),
    "PeriodicTorsionForce": _periodic_torsions,
    "RBTorsionForce": _power_torsions,
    "NonbondedForce": _nonbonded,
    "GBSAOBCForce": _obc,
    "CustomGBForce": _custom_solvent,
}
