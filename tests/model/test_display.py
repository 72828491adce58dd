import io
import sys
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._display import model_html, plot_model, plots
from r2rils_dist._report import BlendTrial, StopReason, Trial
from tests.model.helpers import known, report

matplotlib.use("Agg")

MARKUP = ["<script>alert(1)</script>", '"><img src=x onerror=f()>', "a&amp;b"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data + " "


def test_ids_paths_and_warnings_stay_text(tmp_path):
    model = known(MARKUP, 7, path=tmp_path / "<i>store").model
    stopped = replace(model.report, warnings=("<u>thin\u202e",), stop_reason=StopReason.MAX_ITER)
    store_page, model_page = (
        Page(rd.open_store(tmp_path / "<i>store")._repr_html_()),
        Page(model._repr_html_()),
    )
    stopped_page = Page(model_html(model._predictor, stopped))
    for page in (store_page, model_page, stopped_page):
        assert page.tags == {"div", "b", "table", "tr", "th", "td"}
        assert all(markup in page.text for markup in MARKUP)
        assert "3 × 7" in page.text
    assert "<i>store" in store_page.text
    assert "did not converge" in stopped_page.text
    assert "<u>thin\ufffd" in stopped_page.text


def test_the_plots_show_the_report_and_the_spectrum():
    model = known(30, 20).model
    figure = model.plot()
    convergence, search, spectrum = (ax.lines[0].get_xydata() for ax in figure.axes)
    np.testing.assert_allclose(convergence, [[3, 1], [6, 1 / 2], [9, 1 / 3]])
    np.testing.assert_allclose(search, [[0.5, 1.36], [1.1, 1], [2, 1.81]])
    np.testing.assert_allclose(spectrum[:, 1], model.svd()[1])
    figure.savefig(io.BytesIO())


def test_a_search_of_the_rank_shows_each_ranks_best():
    trials = Trial(2, 1.0, 0.9), Trial(4, 1.0, 0.7), Trial(4, 0.5, 0.6), Trial(4, 0.2, 0.8)
    (ax,) = plot_model(replace(report(), trials=trials), np.ones(4), "search", None).axes
    assert ax.lines[0].get_xydata().tolist() == [[2, 0.9], [4, 0.6]]


LEARNED = replace(
    report(),
    prior="learned",
    noise=0.75,
    effective_rank=3,
    trials=(
        Trial(4, 1.2, 0.83, "learned"),
        Trial(4, 1.1, 0.8, "learned", ("pattern",)),
        Trial(4, 1.1, 0.79, "learned", ("pattern", "given")),
    ),
)
IMPLICIT = replace(
    report(ridge=0.01),
    feedback="implicit",
    zero_weight=10.0,
    trials=tuple(
        Trial(4, ridge, 0.5, zero_weight=weight, graded=graded, ndcg=ndcg)
        for ridge, weight, graded, ndcg in [
            (0.01, 10.0, False, 0.22),
            (0.003, 10.0, False, 0.2),
            (0.03, 10.0, False, 0.19),
            (0.01, 3.0, False, 0.21),
            (0.01, 10.0, True, 0.23),
        ]
    ),
)


def test_learned_priors_are_drawn_side_by_side():
    (ax,) = plot_model(LEARNED, np.ones(4), "search", None).axes
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["learned", "learned\n+ pattern", "learned\n+ pattern\n+ side features"]
    assert ax.lines[0].get_xydata().tolist() == [[0.83, 0], [0.8, 1], [0.79, 2]]


def test_implicit_trials_are_drawn_by_their_ndcg():
    (ax,) = plot_model(IMPLICIT, np.ones(4), "search", None).axes
    assert {line.get_label(): line.get_xydata().tolist() for line in ax.lines[:-1]} == {
        "zero weight 3": [[0.01, 0.21]],
        "zero weight 10": [[0.003, 0.2], [0.01, 0.22], [0.03, 0.19]],
        "zero weight 10, graded": [[0.01, 0.23]],
    }
    ranks = replace(IMPLICIT, trials=(*IMPLICIT.trials, replace(IMPLICIT.trials[0], rank=2, ndcg=0.1)))
    (ax,) = plot_model(ranks, np.ones(4), "search", None).axes
    assert (ax.lines[0].get_xydata().tolist(), ax.get_ylabel()) == ([[2, 0.1], [4, 0.23]], "held-out NDCG@20")


def test_the_lists_that_were_tried_are_drawn_and_summed_up():
    tried = BlendTrial("factors", 0.15, False), BlendTrial("factors + neighbors", 0.19, True)
    blended = replace(IMPLICIT, neighbors=True, blend_trials=tried)
    figure = plot_model(blended, np.ones(4), "search", None)
    assert [bar.get_width() for bar in figure.axes[1].patches] == [0.15, 0.19]
    assert [text.get_text() for text in figure.axes[1].texts] == ["0.15", "0.19 chosen"]
    page = Page(model_html(known(30, 20).model._predictor, blended)).text
    assert "Neighbours yes" in page
    assert "factors 0.15; factors + neighbors 0.19 (chosen)" in page


def test_a_summary_says_what_kind_of_model_it_is():
    predictor = known(30, 20).model._predictor
    learned, implicit = (Page(model_html(predictor, kind)).text for kind in (LEARNED, IMPLICIT))
    assert all(fact in learned for fact in ("Prior learned", "deviation 0.75", "Effective rank 3 of 4"))
    assert all(fact in implicit for fact in ("Feedback implicit", "Zero weight 10, chosen", "NDCG@20 0.23"))
    assert "RMSE" not in implicit


@pytest.mark.filterwarnings("error")
def test_zeros_can_be_drawn():
    exact = report(ridge=0)
    history = tuple(replace(step, train_rmse=0.0) for step in exact.history)
    trials = Trial(4, 1.0, 0.5), Trial(4, 1e-3, 1e-4), Trial(4, 0.0, 0.0)
    plot_model(replace(exact, history=history, trials=trials), np.zeros(4), None, None).savefig(io.BytesIO())


def test_one_kind_goes_on_the_users_axes():
    model = known(30, 20, ridge=0).model
    figure, ax = plt.subplots()
    assert model.plot("spectrum", ax=ax) is figure
    assert ax.get_title() == "Spectrum"
    for kind, axes, message in [
        ("search", None, "no search"),
        ("pie", None, "one of"),
        (None, ax, "one kind"),
    ]:
        with pytest.raises(rd.InputError, match=message):
            model.plot(kind, ax=axes)


@pytest.mark.parametrize("shape", [(60, 8), (8, 60)])
def test_the_sampling_pattern_is_the_mask_averaged(shape, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "_CELLS", 20)
    mask = np.random.default_rng(0).random(shape) < 0.4
    store = rd.ingest(np.where(mask, 1.0, np.nan), tmp_path / "store", block_entries=32)
    cells = np.minimum(shape, 20)
    expected = mask.reshape(cells[0], -1, cells[1], shape[1] // cells[1]).mean(axis=(1, 3))
    np.testing.assert_allclose(store.plot().axes[0].images[0].get_array().filled(0), expected)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        known(5, 4).model.plot()
