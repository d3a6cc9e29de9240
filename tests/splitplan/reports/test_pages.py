import csv
import json
from html.parser import HTMLParser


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
