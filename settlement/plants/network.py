"""Transmission fees by electrical distance (equations 26 and 28)."""

import numpy as np

from settlement.model.base import ConfigError
from settlement.model.sections.members import Member
from settlement.model.sections.plants import Line, VppSettings
from settlement.numerics.arrays import Floats


def fees_between(members: list[Member], settings: VppSettings) -> Floats:
    """Return each side's fee per kWh, by pair. Raises `ConfigError` if a distance is missing."""
    ids = [member.id for member in members]
    distance = np.where(np.eye(len(ids)), 0, np.nan)
    if settings.lines:
        distance = thevenin([(m.plant and m.plant.node) or m.id for m in members], settings.lines)
    for given in settings.distances:
        if set(given.between) <= set(ids):
            one, other = map(ids.index, given.between)
            distance[one, other] = distance[other, one] = given.distance
    if not settings.distance_fee:
        return np.zeros_like(distance)
    for one, other in np.argwhere(np.isnan(distance)).tolist():
        cause = f"neither `distances` nor `lines` join {ids[one]!r} and {ids[other]!r}"
        raise ConfigError(("vpp", "distance_fee"), cause)
    return settings.distance_fee * distance / 2


def thevenin(nodes: list[str], lines: list[Line]) -> Floats:
    """Return the Thevenin distances |Zii + Zjj − Zij − Zji|; NaN where no path joins two nodes."""
    from scipy.sparse.csgraph import connected_components

    names = sorted({*nodes, *(name for line in lines for name in line.between)})
    admittance = np.zeros((len(names), len(names)), np.complex128)
    for line in lines:
        ends = np.array([names.index(name) for name in line.between])
        impedance = complex(line.resistance, line.reactance)
        admittance[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / impedance
    island = connected_components(admittance != 0)[1]
    # Earthing one node of each island changes no impedance between two nodes.
    earthed = np.unique(island, return_index=True)[1]
    admittance[earthed, earthed] += np.abs(admittance).max()
    at = np.array([names.index(node) for node in nodes])
    z = np.linalg.inv(admittance)[np.ix_(at, at)]
    distance = np.abs(np.diag(z)[:, None] + np.diag(z) - z - z.T)
    # Rounded, since the last digits of an inverse differ between machines.
    return np.where(island[at, None] == island[at], distance.round(9), np.nan)
