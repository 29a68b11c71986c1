"""`ragtrace draft` with a real model, behind the example's server."""

import subprocess
import sys
from pathlib import Path

from support import ROOT, cli, read_lines, running

FACTS = [
    "The Sandvik lighthouse was designed by Ada Berg, and first lit in 1901.",
    "A return ticket for the Arnholm ferry costs 90 crowns for each adult.",
    "The harbour museum of Kolsund opened in 1987 in a former rope factory.",
]


def test_a_small_model_drafts_a_case():
    for number, fact in enumerate(FACTS):
        Path(f"{number}.md").write_text(fact)
    command = [sys.executable, ROOT / "examples/local_model.py", "--model", "google/flan-t5-small", "--port", 0]
    with running(command, stdout=subprocess.PIPE) as server:
        url = server.stdout.readline().strip()
        assert url.startswith("http://127.0.0.1:")
        result = cli("draft", "*.md", "--cases", 2, "--model", "openai:flan", "--judge-base-url", url)
    cases = read_lines(Path("golden.jsonl"))
    assert cases, result.output
    for case in cases:
        assert case["reference_texts"] == [Path(case["drafted"]["sources"][0]["document"]).read_text()]
        assert case["expected_answer"].lower() in case["reference_texts"][0].lower()
