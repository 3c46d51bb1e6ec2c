import re
import runpy
from pathlib import Path

import pytest

from tests.support import from_text

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_code_runs_without_a_warning(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path("page.py")
    assert not [str(warning.message) for warning in recwarn if warning.category is RuntimeWarning]


def test_whole_model_files_load(tmp_path):
    files = [text for page in PAGES for text in blocks(page, "toml") if text.startswith("infected")]
    assert len(files) >= 3
    for text in files:
        assert from_text(tmp_path, text).infected


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", PAGES[page].read_text("utf-8")):
        assert (PAGES[page].parent / target).exists(), target
