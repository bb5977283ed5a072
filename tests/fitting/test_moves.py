"""Each move on its own, and the priors that judge it."""

import numpy as np
import pytest
from models.truth import MG, C, moved, observed, pixels, spectrum_of, transmission
from scipy.optimize import approx_fprime

from astroqso import absorption_model
from astroqso.engine.arrays import LOG_N, B, Z
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.interlopers import with_interlopers
from astroqso.fitting.absorption.posterior.intervals import Intervals
from astroqso.fitting.absorption.posterior.likelihood import Objective
from astroqso.fitting.absorption.search.attribution import Attribution
from astroqso.fitting.absorption.search.damped import damped_lines
from astroqso.fitting.absorption.search.driver import Alternative
from astroqso.fitting.absorption.search.moves import EVERYWHERE, Moves
from astroqso.models.access import plan_of
from astroqso.models.forward import widths_and_depths
from astroqso.models.pixels import Pixels


def moves_for(spectrum, lines, z, physical=False, **keys):
    """Return the moves of an open absorber, which is type 0, and of its interlopers."""
    model = absorption_model(spectrum, lines, z=z, **keys)
    model = with_interlopers(model, plan_of(model).windows)
    own = Arrangement(model, Objective(model, [Pixels.of(spectrum)], physical=physical))
    return Moves(own.objective.problem(own.values, own.types, own.coarse_grid()), own)


def state_of(moves, *clouds):
    rows = np.array([[z, b, 0.0, *columns] for z, b, *columns in clouds], dtype=float)
    return moves.state(rows.reshape(-1, moves.bounds.shape[2]), np.zeros(len(clouds), np.int64))


@pytest.fixture(scope="module")
def moves():
    return moves_for(spectrum_of([(MG, 1.0, 6.0, 12.0)], half=450), MG, 1.0)


def column(rows):
    return np.log10((10 ** rows[:, LOG_N]).sum())


def test_the_matched_filter_points_at_the_line(moves):
    gain, move = moves.additions(empty := state_of(moves), 0, 25.0, EVERYWHERE)[0]
    assert abs(move.rows[0, Z] - 1.0) * C / 2 < 3 and column(move.rows) == pytest.approx(
        12, abs=0.15
    )
    assert empty.cost - moves.make(empty, move, 0.01).cost == pytest.approx(gain, rel=0.25)


def test_a_split_keeps_the_column_and_the_centre(moves):
    splits = moves.splits(state_of(moves, (1.0, 6.0, 12.0)), 0)
    assert len(splits) == 2
    for move in splits:
        assert column(move.rows) == pytest.approx(12.0) and move.rows[:, Z].mean() == pytest.approx(
            1
        )


def test_a_merge_keeps_the_column_the_mean_and_the_variance(moves):
    state = state_of(moves, (1.0, 4.0, 12.0), (moved(1.0, 8), 6.0, 12.0 + np.log10(3)))
    drop, merge = moves.drops(state, 0)
    assert not len(drop.rows) and drop.out == (state.tags[0],)
    (row,) = merge.rows
    assert (row[Z], row[LOG_N]) == pytest.approx((moved(1.0, 6), 12 + np.log10(4)), abs=1e-9)
    assert row[B] ** 2 / 2 == pytest.approx((8 + 36) / 4 + (18 + 4) * 3 / 4)


def test_a_thinned_core_is_about_as_wide(moves):
    thick = state_of(moves, (1.0, 4.0, 15.0)).rows[0]
    thin = moves.thinned(thick, 0)
    assert widths_and_depths(moves.lines[0], thin)[1].max() == pytest.approx(3.0)
    x = pixels(MG[:1], 1.0)
    before, after = (
        (1 - transmission(x, [(MG, 1.0, row[B], row[LOG_N])], damped=False)).sum()
        for row in (thick, thin)
    )
    assert after == pytest.approx(before, rel=0.25)


def test_a_handover_leaves_the_line_where_it_was():
    lines = ["HI 1215", "DI 1215"]
    moves = moves_for(spectrum_of([("HI 1215", 2.0, 20.0, 13.5)], half=800), lines, 2.0)
    state = state_of(moves, (moved(2.0, 82), 20.0, moves.bounds[0, 0, LOG_N], 13.5))
    (move,) = moves.handovers(state, 0)
    before = moves.problem.transmission(state.rows, state.type_ids)
    assert moves.problem.transmission(move.rows, move.type_ids) == pytest.approx(before, abs=0.005)


def test_broad_interlopers_are_matched_only_in_both_lines_of_a_component(moves):
    def matches(velocities, b):
        state, line = state_of(moves, (1.0, 6.0, 12.0)), moves.lines[1][0]["wavelength"]
        pairs = zip(np.unique(moves.lines[0]["wavelength"]), velocities, strict=True)
        rows = [[rest * (1 + moved(1.0, v)) / line - 1, b, 0.0, 13.0] for rest, v in pairs]
        state = moves.state(np.vstack([state.rows, rows]), np.array([0, 1, 1]))
        found = Attribution(moves, state).broad_matches(0)
        assert found in ([], [tuple(state.tags[1:])])
        return bool(found)

    assert matches((20, 30), 100.0)
    assert not matches((20, 30), 20.0)  # A claim can replace these.
    assert not matches((-60, 60), 100.0)  # They are not at one redshift.
    assert not matches((250, 250), 100.0)  # No component lies beneath them.


def test_a_release_and_a_claim_undo_each_other(moves):
    state = state_of(moves, (1.0, 6.0, 12.0))
    release, _ = Attribution(moves, state).release(np.array([0]))
    before = moves.problem.transmission(state.rows, state.type_ids)
    assert moves.arrangement.is_interloper[release.type_ids].tolist() == [True, True]
    assert moves.problem.transmission(release.rows, release.type_ids) == pytest.approx(
        before, abs=1e-3
    )
    (claim,) = Attribution(moves, moves.state(release.rows, release.type_ids)).claims(0)
    assert len(claim.out) == 2
    assert claim.rows[0, [Z, B, LOG_N]] == pytest.approx([1.0, 6.0, 12.0], abs=0.02)


@pytest.mark.parametrize("log_n", [14.0, 19.7, 21.3])
def test_a_trough_proposes_the_column_of_its_wings(log_n):
    x = pixels("HI 1215", 2.5, 14_000, 20.0)
    flux = transmission(x, [("HI 1215", 2.5, 25.0, log_n)], 50.0)
    spectrum = observed(x, flux, 30, continuum=1.0, fwhm=50.0)
    moves = moves_for(spectrum, "HI 1215", 2.5, continuum="normalized")
    found = [column(move.rows) for move in damped_lines(moves, state_of(moves), 0)]
    assert found[:1] == ([pytest.approx(log_n, abs=0.1)] if log_n > 19 else [])


@pytest.mark.parametrize(("rise", "counts"), [(-5.0, True), (10.0, True), (20.0, False)])
def test_only_a_plausible_alternative_widens_an_interval(moves, rise, counts):
    best, other = state_of(moves, (1.0, 6.0, 12.0)), state_of(moves, (1.0, 6.0, 12.5))
    low, high = Intervals(moves, best, 1.0, [Alternative(other, rise, best)]).interval(0, 0, 0.01)
    assert low == pytest.approx(11.98, abs=0.001)
    assert high == pytest.approx(12.5 if counts else 12.02, abs=0.01)


def test_the_priors_follow_the_method_page_and_have_their_gradient():
    lines = [*MG, "FeII 2382"]
    moves = moves_for(spectrum_of([(lines, 1.0, 6.0, 12.0)]), lines, 1.0, physical=True)

    def prior(*clouds):
        state = state_of(moves, *clouds)
        return moves.problem.prior(state.rows, state.type_ids)

    mode = np.sqrt(2 * 8.3145e-3 * 1e4 / 24.305 + 5**2 + (0.4 * 6) ** 2)
    best = prior((1.0, mode, 14.0, 14.0))[0]
    assert prior((1.0, mode, 15.0, 15.0))[0] - best == pytest.approx(np.log(10), abs=0.01)
    assert prior((1.0, mode * np.exp(-0.5), 14.0, 14.0))[0] - best == pytest.approx(1, abs=0.01)
    assert prior((1.0, mode * np.exp(0.65), 14.0, 14.0))[0] - best == pytest.approx(1, abs=0.01)

    state = state_of(moves, (1.0, 3.0, 12.0, 12.4), (1.0001, 9.0, 13.0, 12.2))
    slopes = approx_fprime(
        state.rows.ravel(), lambda v: moves.problem.prior(v.reshape(2, -1), state.type_ids)[0], 1e-7
    )
    assert 2 * moves.problem.prior(state.rows, state.type_ids)[1] == pytest.approx(slopes, abs=1e-3)
