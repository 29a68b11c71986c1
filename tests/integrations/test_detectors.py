"""Trained detectors, as tiny models of the same architectures. These tests check the wiring, and not the quality."""

import pytest

from ragtrace_evaluator import InputError, JudgeInput, evaluate, make_judge
from ragtrace_evaluator.judge.base import Statement

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")
tokenizers = pytest.importorskip("tokenizers")

CONTEXT = {"a": "The ferry leaves every 40 minutes. The zebra rides free."}
WORDS = ["[PAD]", "</s>", "[UNK]", "[CLS]", "[SEP]", "zebra", "ferry", "predict", ":", "The", "rides", "free", "."]


def save_tokenizer(folder, single, pair):
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({w: n for n, w in enumerate(WORDS)}, unk_token="[UNK]"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    special = [(word, WORDS.index(word)) for word in ("</s>", "[CLS]", "[SEP]")]
    core.post_processor = tokenizers.processors.TemplateProcessing(single=single, pair=pair, special_tokens=special)
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=core,
        pad_token="[PAD]",
        eos_token="</s>",
        unk_token="[UNK]",
        model_input_names=["input_ids", "attention_mask"],
    ).save_pretrained(folder)


@pytest.fixture(scope="module")
def lettuce(tmp_path_factory):
    """A ModernBERT whose weights are set so that it marks the word "zebra", and no other."""
    pytest.importorskip("lettucedetect")
    folder = tmp_path_factory.mktemp("lettuce")
    ids = {"pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 3, "cls_token_id": 3, "sep_token_id": 4}
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = transformers.ModernBertConfig(vocab_size=len(WORDS), max_position_embeddings=200, **ids, **sizes)
    model = transformers.ModernBertForTokenClassification(config)
    with torch.no_grad():
        for name, weights in model.named_parameters():
            weights.fill_(float("norm.weight" in name))
        embeddings = model.get_input_embeddings().weight
        embeddings[:, 0] = 1
        embeddings[WORDS.index("zebra")] = torch.eye(8)[1]
        model.head.dense.weight.copy_(torch.eye(8))
        model.classifier.weight.copy_(torch.eye(8)[:2])
    model.save_pretrained(folder)
    save_tokenizer(folder, "[CLS] $A [SEP]", "[CLS] $A [SEP] $B [SEP]")
    return folder


def verdicts(judgement):
    return [(claim.text, claim.verdict) for claim in judgement.claims]


def test_the_detector_alone_decides_each_claim(lettuce):
    import lettucedetect

    answer = "- The ferry leaves every **90** minutes [a].\n- The zebra rides free [a].\n- Dogs rule the moon."
    found = make_judge(f"lettucedetect:{lettuce}").judge(JudgeInput("How often?", answer, CONTEXT))
    assert [claim.verdict for claim in found.claims] == ["supported", "unsupported", "supported"]
    own = lettucedetect.HallucinationDetector("transformer", model_path=str(lettuce))
    (span,) = own.predict(list(CONTEXT.values()), answer, "How often?", output_format="spans")
    assert (span["text"], span["confidence"]) == ("zebra", pytest.approx(found.scores["hallucination_risk"]))


def test_spans_outside_claims_and_the_apps_own_claims(lettuce):
    judge = make_judge(f"lettucedetect:{lettuce}")
    found = judge.judge(JudgeInput(None, "# A zebra\nThe ferry leaves [zebra].", {"zebra": CONTEXT["a"]}))
    assert verdicts(found) == [("The ferry leaves.", "supported"), ("zebra", "unsupported")]
    stated = [Statement("It sails."), Statement("A zebra rides.")]
    found = judge.judge(JudgeInput(None, "Something else.", CONTEXT, statements=stated))
    assert verdicts(found) == [("It sails.", "supported"), ("A zebra rides.", "unsupported")]


def test_text_that_would_be_cut_is_not_evaluable(lettuce):
    traces = [
        {"answer": "The ferry leaves.", "context_chunks": [{"chunk_id": "a", "text": CONTEXT["a"] * times}]}
        for times in (1, 30)
    ]
    result = evaluate(traces, judge=f"lettucedetect:{lettuce}", gate={"faithfulness": 0.9})
    fits, long = result.cases()
    assert (fits.metrics["faithfulness"], long.metrics.get("faithfulness")) == (1, None)
    assert "200 tokens" in long.not_judged
    assert result.summary.decision == "FAIL"


@pytest.fixture(scope="module")
def minicheck(tmp_path_factory):
    """A T5 that is taught MiniCheck's two replies: a claim is supported if the text before it has a zebra."""
    folder = tmp_path_factory.mktemp("models") / "MiniCheck-Flan-T5-Tiny"
    save_tokenizer(folder, "$A </s>", "$A </s> $B </s>")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    torch.manual_seed(0)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "dropout_rate": 0}
    model = transformers.T5ForConditionalGeneration(
        transformers.T5Config(vocab_size=256, decoder_start_token_id=0, **sizes)
    )
    texts = [f"predict: The {word} rides free.</s>It is so." for word in ("ferry", "zebra")]
    inputs, optimizer = tokenizer(texts, return_tensors="pt"), torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(80):
        optimizer.zero_grad()
        model(**inputs, labels=torch.tensor([[3], [209]])).loss.backward()
        optimizer.step()
    model.save_pretrained(folder)
    return folder


def test_minicheck_gets_its_own_prompt_and_labels(minicheck):
    judge, tokenizer = make_judge(f"nli:{minicheck}"), transformers.AutoTokenizer.from_pretrained(minicheck)
    model = transformers.AutoModelForSeq2SeqLM.from_pretrained(minicheck)
    for word, verdict in (("ferry", "unsupported"), ("zebra", "supported")):
        found = judge.judge(JudgeInput(None, "Cats fly south.", {"a": f"The {word} rides free."}))
        inputs = tokenizer(f"predict: The {word} rides free.</s>Cats fly south.", return_tensors="pt")
        logits = model(**inputs, decoder_input_ids=torch.tensor([[0]])).logits[0, 0]
        assert found.scores["hallucination_risk"] == pytest.approx(torch.sigmoid(logits[3] - logits[209]).item(), 1e-3)
        assert verdicts(found) == [("Cats fly south.", verdict)]


def test_minicheck_reads_a_long_context_to_its_end(minicheck):
    judge, filler = make_judge(f"nli:{minicheck}"), "The ferry rides free. " * 625
    without, late = (
        judge.judge(JudgeInput(None, "Cats fly south.", {"a": filler, "b": f"The {word} rides free."}))
        for word in ("ferry", "zebra")
    )
    assert late.scores["hallucination_risk"] < 0.5 <= without.scores["hallucination_risk"]
    assert "2,048 tokens" in judge.judge(JudgeInput(None, "Cats fly south.", {"a": "a-" * 2000})).not_evaluable


def test_the_wrong_model_is_refused(minicheck, lettuce, tmp_path):
    (tmp_path / "renamed").symlink_to(minicheck)
    (tmp_path / "MiniCheck-RoBERTa").symlink_to(lettuce)
    for spec, words in (
        (f"nli:{tmp_path}/renamed", "put minicheck in its folder's name"),
        (f"nli:{tmp_path}/MiniCheck-RoBERTa", "only the Flan-T5"),
        (f"lettucedetect:{minicheck}", "not a token classifier"),
    ):
        with pytest.raises(InputError, match=words):
            make_judge(spec)
