"""Runs the examples of each page, in order, in a folder of its own.

In a `console` block, a line that starts with `$ ` is a command for bash, which must exit with 0.
It goes on after a final backslash, and through a here-document. The other lines are its standard
output. A `python` block must exit with 0, and print the `text` block right after it, if any.
"""

import gzip
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(
    r"^\$ ((?:.*\\\n)*(?:.*(?<!<)<< ?'?(\w+)'?.*\n(?:.*\n)*?\2|.*))\n", re.MULTILINE
)
SEPARATOR = "\x1e"


def examples(page):
    """(language, code, expected output or None) for each block that runs."""
    fences = list(FENCE.finditer(page))
    for fence, after in zip(fences, [*fences[1:], None], strict=False):
        if fence[2] in ("console", "python"):
            shown = after and after[2] == "text" and page[fence.end() : after.start()].isspace()
            yield fence[2], body(fence), body(after) if shown else None


def body(fence):
    return re.sub(f"(?m)^{fence[1]}", "", fence[3])


def lines(text):
    return [line.rstrip() for line in text.rstrip().splitlines()]


def execute(arguments, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        arguments,
        cwd=folder,
        env={**os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, f"{arguments[-1]}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def check_console(block, folder):
    before, *rest = COMMAND.split(block)
    assert not before, f"output without a command: {before}"
    commands, expected = rest[0::3], rest[2::3]
    script = "".join(f"{c}\n[ $? = 0 ] || exit 1; printf '{SEPARATOR}'\n" for c in commands)
    printed = execute(["bash", "-c", script], folder).split(SEPARATOR)[:-1]
    for command, actual, shown in zip(commands, printed, expected, strict=True):
        assert lines(actual) == lines(shown), command


def check_page(page, folder):
    for language, code, expected in examples(page):
        if language == "console":
            check_console(code, folder)
        else:
            printed = execute([sys.executable, "-c", code], folder)
            assert expected is None or lines(printed) == lines(expected), code


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LOGS = {
    "app.log": b"00:05:00 INFO request=7f3a retried\n",
    "app.log.1": b"00:00:01 INFO 1%\r2%\n00:00:02 ERROR request=7f3a timed out\n",
    "app.log.2.gz": gzip.compress(b"23:59:32 INFO request=7f3a started\n23:59:40 INFO idle\n"),
}


@pytest.fixture
def bucket_of_logs(s3_bucket, s3_client):
    """The bucket that a recipe takes as given."""
    s3_client.create_bucket(Bucket="logs")
    for name, content in LOGS.items():
        s3_client.put_object(Bucket="logs", Key=f"app/{name}", Body=content)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page.read_text()))], ids=lambda page: page.name
)
def test_the_examples_of_a_page_are_true(page, tmp_path, request):
    if "s3://logs/" in page.read_text():
        request.getfixturevalue("bucket_of_logs")
    check_page(page.read_text(), tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        "```console\n$ echo a\nb\n```",
        "```console\n$ false\n$ true\n```",
        "```console\n$ cat <<'EOF'\na\nEOF\n```",
        "1. In a list:\n\n   ```console\n   $ echo a\n   ```",
        "```python\nraise SystemExit(1)\n```",
        "```python\nprint(1)\n```\n\n```text\n2\n```",
    ],
)
def test_a_false_example_fails(page, tmp_path):
    with pytest.raises(AssertionError):
        check_page(page, tmp_path)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", FENCE.sub("", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", FENCE.sub("", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)
