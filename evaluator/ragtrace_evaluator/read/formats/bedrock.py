"""Amazon Bedrock's RAG evaluation: prompt datasets, with or without your own responses, and a job's output."""

from ragtrace_evaluator.read.formats.base import File, Record, Rows, at, objects, without
from ragtrace_evaluator.read.formats.chat import said


def recognises(record: Record, keys: set[str]) -> bool:
    return "conversation_turns" in keys


def rows(records: Rows, file: File) -> Rows:
    return file.each(records, _turns)


def _turns(where: str, record: Record, file: File) -> Rows:
    if not (turns := objects(record, "conversationTurns")):
        raise ValueError("field 'conversationTurns': has no turn; add one, or remove the row")
    if file.role != "golden" and not any(at(turn, "output") for turn in turns):
        raise ValueError("no turn has an 'output'; a prompt dataset needs --golden")
    for number, turn in enumerate(turns, 1):
        place = f"{where}, turn {number}" if len(turns) > 1 else where
        given, output = at(turn, "inputRecord") or turn, at(turn, "output")
        if not (question := said(at(given, "prompt"))):
            raise ValueError(f"turn {number} has no text in 'prompt.content'; add the question")
        if not output and file.role != "golden":
            file.leave(place, "a turn with no output was left out")
            continue
        answers, quotes = (
            list(filter(None, map(said, objects(given, name)))) for name in ("referenceResponses", "referenceContexts")
        )
        labels = {
            "question": question,
            "expected_answer": answers[0] if len(answers) == 1 else answers or None,
            "reference_texts": quotes or None,
        }
        found = at(output, "retrievedPassages", "retrievedResults")
        outcome = {
            "answer": at(output, "text"),
            "contexts": None if found is None else list(map(_passage, objects(found, "retrievalResults"))),
            "config_id": at(output, "knowledgeBaseIdentifier"),
        }
        yield place, without(record, "conversation_turns") | file.row(labels, outcome)


def _passage(result: Record) -> Record:
    # `name` is free text that several passages may share, so it is no id.
    source = at(result, "location.s3Location.uri", "location.webLocation.url", "metadata.x-amz-bedrock-kb-source-uri")
    return {
        "text": at(result, "content.text"),
        "chunk_id": at(result, "metadata.x-amz-bedrock-kb-chunk-id"),
        "source": source,
        "page": at(result, "metadata.x-amz-bedrock-kb-document-page-number"),
        "score": at(result, "score"),
        "metadata": (at(result, "metadata") or {}) | {"document_name": at(result, "name")},
    }
