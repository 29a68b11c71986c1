"""Apply the case study's review to golden.jsonl. The verdicts are model-labelled, and other drafts stay unreviewed.

python examples/case_study/review.py golden.jsonl
"""

import json
import sys
from pathlib import Path

import yaml

VERDICTS = yaml.safe_load(Path(__file__).with_name("review.yaml").read_text("utf-8"))


def main(golden):
    lines = []
    for case in map(json.loads, golden.read_text("utf-8").splitlines()):
        question = case["question"]
        if question in VERDICTS["keep"] or question in VERDICTS["mend"]:
            case |= VERDICTS["mend"].get(question, {}) | {"reviewed": True}
        if question not in VERDICTS["delete"]:
            lines.append(json.dumps(case) + "\n")
    golden.write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
