"""The model's dust for a table's stars. It is looked up once, so that no worker loads a map."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from wdjax._catalog.reading.entries import Entries
from wdjax._catalog.reading.systems import Systems
from wdjax._inputs.dust import distance_of, extinctions, no_dust_reason, recorded_dust
from wdjax._inputs.model import Model


def _add_to_groups(
    entries: Entries,
    model: Model,
    groups: Int[np.ndarray, " row"],
    parallaxes: Float[np.ndarray, "row 3"],
) -> Model:
    """Give one extinction, at their joint distance, to the rows of each group that has none."""
    count = len(groups)
    listed = entries.measured.setdefault("extinction", np.full((count, 3), np.nan))
    is_seen = np.any([np.isfinite(entries.measured[band][:, 0]) for band in entries.bands], axis=0)
    has_dust = np.isin(groups, groups[is_seen & np.isfinite(listed[:, 0])])
    has_parallax = np.isfinite(parallaxes).all(axis=1) & (parallaxes[:, 1:] > 0).all(axis=1)
    rows = np.flatnonzero(is_seen & has_parallax & ~has_dust)
    group_of = np.unique(groups[rows], return_inverse=True)[1]

    weights = parallaxes[rows, 1:].mean(axis=1) ** -2
    total_weights = np.bincount(group_of, weights)
    joint = np.bincount(group_of, weights * parallaxes[rows, 0]) / total_weights
    distances = distance_of(joint - model.parallax_zero_point, total_weights**-0.5)
    own_positions = entries.others.get("position", np.full((count, 2), np.nan))[rows]
    positions = np.full((len(distances), 2), np.nan)
    placed = np.flatnonzero(np.isfinite(own_positions).all(axis=1))
    placed_groups, first = np.unique(group_of[placed], return_index=True)
    positions[placed_groups] = own_positions[placed[first]]

    listed[rows] = extinctions(model.dust, positions, distances)[group_of][:, [0, 1, 1]]
    for row, position in zip(rows.tolist(), positions[group_of], strict=True):
        if np.isnan(listed[row, 0]):
            entries.faults.setdefault(row, no_dust_reason(model.dust, np.isfinite(position).all()))
    return replace(model, dust=recorded_dust(model.dust))


def add_dust(entries: Entries, model: Model) -> Model:
    """Give it to each row that needs it. Return the model with only the name of any function."""
    if not (model.dust and entries.bands):
        return model
    each_alone = np.arange(len(entries.corr))
    return _add_to_groups(entries, model, each_alone, entries.measured["parallax"])


def _add_to_hosts(systems: Systems, model: Model) -> None:
    """Give it to the companions whose white dwarfs have no photometry, and so no dust to share."""
    hosts = systems.hosts.entries
    if not hosts.bands or "parallax" not in hosts.measured:
        return
    dwarfs = systems.entries
    of_dwarfs = systems.system_of[~systems.kinds.is_companion]
    seen = [of_dwarfs[np.isfinite(dwarfs.measured[band][:, 0])] for band in dwarfs.bands]
    groups = systems.system_of[systems.hosts.rows]
    is_shared = np.isin(groups, np.concatenate([[], *seen]))
    _add_to_groups(
        hosts, model, groups, np.where(is_shared[:, None], np.nan, hosts.measured["parallax"])
    )
    for row in hosts.faults:  # beyond the map, its magnitudes cannot be used
        for band in hosts.bands:
            hosts.measured[band][row] = np.nan


def add_dust_to_systems(systems: Systems, model: Model) -> Model:
    """Do the same for each system. A member with no parallax takes the best in its system."""
    entries = systems.entries
    if not model.dust:
        return model
    _add_to_hosts(systems, model)
    if not entries.bands:
        return (
            replace(model, dust=recorded_dust(model.dust)) if systems.hosts.entries.bands else model
        )
    groups = systems.system_of[~systems.kinds.is_companion]
    parallaxes = entries.measured["parallax"].copy()
    if (everyones := systems.known.get("parallax")) is not None:
        for row in np.flatnonzero(~(parallaxes[:, 1] > 0)):
            members = everyones[systems.layout.rows[groups[row]]]
            parallaxes[row] = members[np.where(members[:, 1] > 0, members[:, 1], np.inf).argmin()]
    return _add_to_groups(entries, model, groups, parallaxes)
