"""The fields of each kind of file, and the names that people give them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ragtrace_evaluator.read import cells


class Field(NamedTuple):
    parse: Callable[[Any], Any]
    aliases: str = ""
    """Other names, the likeliest first."""


Layout = Mapping[str, Field]

_ID = "query_id question_id validation_question_id case_id test_id qid"
_QUESTION = Field(cells.text, "query user_input validation_question input query_text question_text prompt")
_REFERENCE = (
    "reference reference_answer ground_truth ground_truths expected_output correct_answer gold_answer ideal_answer "
    "truth groundtruth ground_truth_answer gt_answer gt true_answer golden_answer target_answer expected_response "
    "reference_response reference_output ideal_response expected_answers reference_answers gold_answers correct_answers"
)


def _names(firsts: str, seconds: str) -> str:
    return " ".join(f"{first}_{second}" for first in firsts.split() for second in seconds.split())


_RIGHT = "expected relevant gold golden correct reference ground_truth gt target supporting"
_DOCUMENTS = "documents sources docs files urls document source doc file url filenames source_files source_documents"
_ANSWER = Field(cells.text, "response actual_output model_answer generated_answer prediction output")
_CONTEXTS = Field(cells.texts, "retrieved_contexts retrieval_context retrieved_context passages")
_HISTORY = Field(lambda value: value, "chat_history conversation_history message_history")
_USER = {
    "user_context": Field(cells.structured),
    "tenant_id": Field(cells.identifier, "tenant"),
    "roles": Field(cells.identifiers),
}

LABELS_OF_RESULTS: Layout = {
    "id": Field(cells.identifier, _ID),
    "question": _QUESTION,
    "expected_answer": Field(cells.answers, _REFERENCE),
    "expected_behavior": Field(cells.text, "expected_behaviour"),
    "expected_chunk_ids": Field(
        cells.identifiers,
        "correct_chunks relevant_ids relevant_chunk_ids relevant_chunks expected_chunks expected_ids gold_ids "
        "reference_context_ids expected_chunk_id relevant_doc_ids relevant_docs required_source_ids "
        + _names(_RIGHT, "chunk_ids chunk_id retrieval_ids context_ids passage_ids node_ids"),
    ),
    "expected_documents": Field(
        cells.documents,
        _names(_RIGHT, f"{_DOCUMENTS} document_ids doc_ids source_ids document_id doc_id doc_names doc_name")
        + " source_documents source_docs",
    ),
    "reference_texts": Field(
        cells.texts,
        "reference_contexts reference_context ground_truth_contexts evidence evidences evidence_list "
        "evidence_text evidence_texts quote quotes excerpt excerpts source_text source_quote source_passage "
        "supporting_text supporting_texts " + _names(_RIGHT, "evidence quote quotes passage passages context contexts"),
    ),
    "answerable": Field(cells.answerable, "is_answerable has_answer can_answer should_answer answerability in_scope"),
    "unanswerable": Field(
        cells.unanswerable,
        "is_unanswerable not_answerable is_impossible impossible no_answer should_abstain should_refuse "
        "expect_refusal expected_refusal out_of_scope is_out_of_scope",
    ),
    "relevance": Field(cells.structured),
    "must_cite": Field(cells.identifiers),
    "forbidden_chunk_ids": Field(cells.identifiers),
    "required_points": Field(cells.phrases),
    "must_not_contain": Field(cells.phrases),
    "tags": Field(cells.identifiers, "tag category categories"),
    "difficulty": Field(cells.text),
    "intent": Field(cells.text),
    "notes": Field(cells.text, "note comments"),
    "metadata": Field(cells.structured, "additional_metadata"),
    "source": Field(cells.text),
    "history": _HISTORY,
    "human_validated": Field(cells.flag),
    **_USER,
}
"""In a table of results, `answer` and `context` are what the app gave. In a golden set they are what it should."""
GOLDEN: Layout = {
    **LABELS_OF_RESULTS,
    "expected_answer": Field(cells.answers, f"{_REFERENCE} answer answers"),
    "reference_texts": Field(cells.texts, f"{LABELS_OF_RESULTS['reference_texts'].aliases} context"),
}
RESULTS: Layout = {
    "query_id": Field(cells.identifier, f"id {_ID}"),
    "question": _QUESTION,
    "history": _HISTORY,
    "answer": _ANSWER,
    "contexts": Field(cells.texts, f"{_CONTEXTS.aliases} context"),
    "retrieved_chunks": Field(cells.ranked, "retrieved_ids retrieved_chunk_ids retrieved_context_ids retrieved_docs"),
    "retrieved_sources": Field(cells.documents, "retrieved_files retrieved_urls retrieved_doc_ids context_sources"),
    "reranked_chunks": Field(cells.ranked, "reranked_ids"),
    "context_chunks": Field(cells.ranked, "context_ids"),
    "citations": Field(cells.identifiers, "cited_ids"),
    "config_id": Field(cells.identifier, "config experiment"),
    "latency_ms": Field(lambda value: cells.structured(value) if str(value)[0] == "{" else cells.number(value)),
    "cost_usd": Field(cells.number, "cost"),
    "confidence": Field(cells.number),
    "tags": Field(cells.identifiers),
    **dict.fromkeys(("trace_id", "replay_of"), Field(cells.identifier)),
    **dict.fromkeys(("timestamp", "status", "error", "behavior", "expected_behavior_observed"), Field(cells.text)),
    **dict.fromkeys(("claims", "lanes", "tokens", "versions", "attributes", "altered"), Field(cells.structured)),
    **_USER,
}
ORIGIN: Layout = {
    "source": Field(
        cells.scalar, "file_path source_file source_url url uri file_name filename file doc_name document_name"
    ),
    "page": Field(cells.scalar, "page_number page_num page_no page_label evidence_page_num"),
    "section": Field(cells.scalar, "section_title section_name heading"),
}
"""Where a passage comes from."""
NESTS = ("metadata", "meta", "payload", "additional_metadata")
"""LangChain, LlamaIndex, Haystack and Qdrant keep all but the text one level down."""
CORPUS: Layout = {
    "chunk_id": Field(cells.identifier, "id passage_id node_id doc_id docid"),
    "text": Field(cells.text, "content page_content contents passage body chunk_text"),
    "document_id": Field(cells.identifier, "doc_id document"),
    "version": Field(cells.text, "document_version"),
    "current": Field(cells.flag, "is_current"),
    "permitted": Field(cells.flag),
    "tenant_id": Field(cells.identifier, "tenant"),
    "acl_roles": Field(cells.identifiers, "roles allowed_roles"),
    **ORIGIN,
}
JUDGED: Layout = {
    "id": Field(cells.identifier, f"{_ID} trace_id"),
    "question": _QUESTION,
    "answer": _ANSWER,
    "expected_answer": Field(cells.answers, _REFERENCE),
    "contexts": RESULTS["contexts"],
    "label": Field(cells.text, "human_label faithful correct is_correct is_faithful verdict sufficient answerable"),
}
