"""Work in the report can be kept and handed on, and stays on this machine."""

import csv
import shutil

import numpy as np
import pytest
from PIL import Image

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("report")]


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_no_control_leads_to_an_outside_host(report, written):
    page = report.open(written).page
    for tab in "stations", "notes", "events":
        report.click(f"[data-tab={tab}]")
    titles = page.eval_on_selector_all(".modebar-btn", "(all) => all.map((one) => one.dataset.title)")
    assert set(titles) == {"Save a picture", "Zoom", "Pan", "Autoscale"} and len(titles) == 4 * 7
    assert page.locator("body :is([href], [src], [action], form, iframe)").count() == 0
    # The fixture fails on any request, window or breach of the page's policy that these cause.
    for button in page.locator("#events :is(button:enabled, #map .modebar-btn):not(#load)").all():
        if button.is_visible():
            button.click(force=True)
    policy = page.get_attribute("meta[http-equiv=Content-Security-Policy]", "content")
    assert policy.startswith("default-src 'none'") and "http" not in policy and "*" not in policy


def test_verdicts_by_keyboard_survive_a_reload_and_are_downloaded_with_the_catalogue(
    report, written, swarm, tmp_path
):
    report.open(written).press("a", "r", "ArrowDown", "r", "ArrowUp", "u", "a")
    assert report.chosen() == 6
    report.page.reload()
    rows = rows_of(report.drawn().download("#download", tmp_path))
    assert [row.pop("review") for row in rows][:6] == ["", "accepted", "rejected", "", "accepted", ""]
    swarm.save(tmp_path / "saved")
    assert rows == rows_of(tmp_path / "saved/events.csv")
    path = report.select("review", "accepted").download("#download", tmp_path)
    assert path.name == "events-filtered.csv" and [row["id"] for row in rows_of(path)] == [
        swarm.ids[1],
        swarm.ids[4],
    ]


def test_unreviewed_events_come_one_after_another_and_typing_reviews_none(report, written):
    report.open(written, "review=unreviewed").press("a", "a")
    assert report.chosen() == 4 and report.listed()[:3] == [1, 4, 5]
    report.click("input[name=gap]").press("a", "r")
    assert report.text("#shown").startswith("238 of") and report.page.is_visible(
        "[name=gap][aria-invalid=true]"
    )


def test_colleague_loads_reviews_that_a_spreadsheet_saved(report, written, swarm, tmp_path):
    shutil.copy(written, tmp_path / "copy.html")
    lines = ["event;note;id;Review", f'1;"a;b";{swarm.ids[0]};Rejected', f"2;;{swarm.ids[1]};rejected"]
    (path := tmp_path / "theirs.csv").write_text("\n".join([*lines, "3;;other;accepted"]), "utf-8-sig")
    page = report.open(tmp_path / "copy.html").press("a").page
    for answer, verdicts in ("dismiss", ["", "accepted"]), ("accept", ["rejected", "rejected"]):
        with page.expect_event("dialog") as asked:
            page.once("dialog", lambda dialog, answer=answer: getattr(dialog, answer)())
            page.set_input_files("#review-file", path)
        assert "contradicts 1 of" in asked.value.message
        assert report.drawn().page.locator("#event-table td:last-child").all_inner_texts()[:2] == verdicts
    assert "Loaded 2 reviews" in report.text("#message") and "not here: 1" in report.text("#message")


def test_saved_picture_names_its_event(report, written, swarm, tmp_path):
    page = report.open(written, f"event={swarm.ids[7]}").page
    page.evaluate(
        """() => {
            const save = Plotly.downloadImage;
            Plotly.downloadImage = (figure, options) => save((window.saved = figure), options);
        }"""
    )
    page.hover("#section")
    path = report.download("#section [data-title='Save a picture']", tmp_path)
    assert path.name == f"{swarm.ids[7]}-traces-Z.png" and swarm.ids[7] in page.evaluate(
        "saved.layout.title.text"
    )
    assert np.asarray(Image.open(path).convert("L"))[:100].min() < 100


def test_reload_back_forward_and_a_link_restore_the_view(report, written, swarm):
    def view():
        page = report.drawn().page
        return (
            report.listed(),
            report.chosen(),
            page.input_value("[name=probability]"),
            report.text("#page-number"),
        )

    views = [report.open(written) and view()]
    report.page.type("input[name=probability]", "0.4")
    views.append(view())
    for selector in "#event-table th:has-text('Mw')", "#next-page", "#event-table tbody tr:nth-child(3)":
        views.append(report.click(selector) and view())
    table = swarm.table()
    kept = [
        row + 1
        for row in np.argsort(np.round(table["mw"], 2), kind="stable")
        if table["probability"][row] > 0.3995
    ]
    assert views[-1] == (kept[100:200], kept[102], "0.4", "page 2 of 3")
    link = report.page.url
    for expected in views[-2::-1]:
        report.page.go_back()
        assert view() == expected
    for expected in views[1:]:
        report.page.go_forward()
        assert view() == expected
    report.page.reload()
    assert view() == views[-1]
    report.page.goto("about:blank")
    report.page.goto(link)
    assert view() == views[-1]


def test_address_with_nonsense_shows_the_catalogue_and_says_what_it_lacks(report, written):
    report.open(written, "event=jx-gone&sort=constructor&page=99&colour=x&tab=y&gain=z&from=soon&review=x")
    assert report.text("#event-title") == "This report has no event jx-gone"
    assert report.text("#shown") == "240 of 240 events shown" and report.text("#page-number") == "page 3 of 3"
