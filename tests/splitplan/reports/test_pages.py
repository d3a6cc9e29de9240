import csv
import json
from html.parser import HTMLParser
from itertools import pairwise

import optimizer
from splitplan.reports.figures import legend, panels


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)


def test_names_stay_text_in_pages_and_tables(cli, workdir):
    name = r"=<script>$\frac$[/bold]"
    (workdir / "users.csv").write_text((workdir / "users.csv").read_text().replace("door", name))
    profile = json.loads((workdir / "profile.json").read_text())
    profile["model"] = profile["cuts"][0]["name"] = name
    (workdir / "profile.json").write_text(json.dumps(profile))
    assert name in cli("optimize", "scenario.yaml", "--report", "r.html", "--csv", "u.csv").out
    page = Page(workdir / "r.html")
    assert name in page.text
    assert "script" not in dict(page.tags)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert [source[:15] for source in sources] == ["data:image/png;"] * 5
    assert list(csv.DictReader((workdir / "u.csv").read_text("utf-8-sig").splitlines()))[3]["id"] == f"'{name}"


def test_a_page_opens_with_the_plans_figures_each_under_its_label(cli, workdir):
    cli("optimize", "scenario.yaml", "--solver", "neurosurgeon", "--report", "r.html")
    plan = optimizer.Plan.load("results/plan.json")
    texts = [text for text in Page(workdir / "r.html").text if text.strip()]
    after = dict(pairwise(texts[: texts.index("Cut")]))
    assert after["Cost"] == f"{plan.cost:.4g}"
    assert after["Late users"] == f"{sum(user.late for user in plan.users) / len(plan.users):.1%}"
    assert not any("   " in text for text in texts[texts.index("Summary") :])  # the terminal's alignment


def test_a_legend_keeps_a_long_label_whole():
    label = "torchvision:resnet18: layer3.1.conv2 as learned-3-394bd6, cloud (45)"
    figure, (axes,) = panels()
    legend(figure, {label: axes.plot([0, 1])[0]})
    (shown,) = figure.legends[0].get_texts()
    assert shown.get_text().split() == label.split()
