"""Answers that are not in English, or not in the language of their context."""

import os
import subprocess
import sys

import pytest

from ragtrace_evaluator import evaluate
from support import cli, refused, write_lines

TEXTS = {
    "English": "The museum is closed on Mondays, and children under twelve do not pay for a ticket.",
    "Spanish": "El museo está cerrado los lunes y los niños menores de doce años no pagan la entrada.",
    "French": "Le musée est fermé le lundi et les enfants de moins de douze ans ne paient pas.",
    "German": "Das Museum ist montags geschlossen, und Kinder unter zwölf zahlen keinen Eintritt.",
    "Portuguese": "O museu não abre às segundas e as crianças com menos de doze anos não pagam.",
    "Vietnamese": "Bảo tàng đóng cửa vào thứ Hai và trẻ em dưới mười hai tuổi không phải mua vé.",
    "Chinese": "博物馆周一闭馆，十二岁以下儿童免票。",
    "Japanese": "博物館は月曜日が休館で、十二歳未満の子どもは無料です。",
    "Cyrillic script": "Музей закрыт по понедельникам, а дети до двенадцати лет не платят за вход.",
}
FOREIGN = list(TEXTS)[1:]


def trace(answer, *contexts, **more):
    return {"answer": answer, "context_chunks": [{"chunk_id": n, "text": t} for n, t in enumerate(contexts)], **more}


@pytest.mark.parametrize(
    ("answer", "context"),
    [*((name, "English") for name in FOREIGN), ("English", "German"), ("Spanish", "Portuguese")],
)
def test_a_translation_is_neither_flagged_nor_passed(answer, context):
    result = evaluate([trace(TEXTS[answer], TEXTS[context])] * 2, gate={"faithfulness": 0.5})
    reason, judge = f"the answer is in {answer} and its context in {context}", result.summary.configs["default"].judge
    assert [(case.not_judged, case.outcome) for case in result.cases()] == [(reason, "unchecked")] * 2
    assert (judge.not_evaluable, judge.scored, judge.failed) == ({reason: 2}, 0, 0)
    assert (result.metrics()["faithfulness"], result.summary.decision) == (None, "FAIL")
    assert sum("different languages" in text for text in result.summary.warnings) == 1


@pytest.mark.parametrize("language", FOREIGN)
def test_an_unmeasured_language_is_judged_with_a_caveat(language):
    result = evaluate([trace(TEXTS[language], TEXTS[language])] * 2)
    caveat = f"accuracy in {language} is unmeasured"
    assert result.metrics()["faithfulness"] == 1
    assert all(caveat in case.warnings[0] for case in result.cases())
    assert sum(caveat in text for text in result.summary.warnings) == 1


@pytest.mark.parametrize(
    "answer",
    ["Los Angeles, El Paso and Las Vegas.", "Charles de Gaulle", "It was painted by Juan de la Cruz.", "Use Δ and μ."],
)
def test_foreign_names_hide_no_hallucination(answer):
    result = evaluate([trace(answer, TEXTS["English"])])
    assert (result.metrics()["hallucination_rate"], next(iter(result.cases())).warnings) == (1, None)


def test_short_answers_and_mixed_contexts():
    other = "El aparcamiento de la plaza cuesta tres euros por hora y no cierra."
    short, mixed, quoted = evaluate(
        [
            trace("Lunes.", TEXTS["English"], question="¿Qué día cierra el museo de la ciudad?"),
            trace(TEXTS["Spanish"], other, TEXTS["English"]),
            trace(other, TEXTS["English"], other),
        ]
    ).cases()
    assert short.not_judged == "the question is in Spanish and its context in English"
    assert mixed.not_judged == "the answer is in Spanish and part of its context in English"
    assert [claim.verdict for claim in quoted.claims] == ["supported"]


def test_a_reference_in_another_language_makes_no_answer_wrong():
    golden = write_lines("g.jsonl", [{"id": "a", "expected_answer": TEXTS["English"]}])
    result = evaluate([trace(TEXTS["French"], TEXTS["French"], query_id="a")], golden=golden)
    assert (result.metrics()["answer_correctness"], result.metrics()["faithfulness"]) == (None, 1)


def test_the_commands_say_why():
    assert "in Spanish" in cli("score", write_lines("t.jsonl", [trace(TEXTS["Spanish"], TEXTS["English"])])).output
    rows = [{"answer": TEXTS["Spanish"], "contexts": [TEXTS["English"]], "label": n} for n in (0, 1)]
    refused(cli("calibrate", write_lines("labels.jsonl", rows)), "in Spanish")


SAID = {
    "abstain": """Lo siento, no tengo información sobre eso en los documentos.
        No lo sé.
        No tengo esa información, pero puedes contactar con soporte.
        Ich weiß es nicht, aber ich helfe gerne bei anderen Fragen.
        Lo siento. No puedo responder a esa pregunta con el contexto proporcionado.
        Los documentos proporcionados no mencionan el horario.
        No he encontrado esa información. Llame al 900 123 456.
        No hay suficiente información para responder.
        Je ne sais pas.
        Désolé, je n’ai pas trouvé d’informations à ce sujet.
        Je ne dispose pas de cette information.
        Je suis désolé, mais je ne peux pas répondre à cette question.
        Le contexte fourni ne contient pas cette information.
        Les documents ne permettent pas de répondre.
        Das weiß ich leider nicht.
        Dazu habe ich leider keine Informationen.
        Es tut mir leid, aber ich kann diese Frage nicht beantworten.
        Die bereitgestellten Dokumente enthalten keine Angaben dazu.
        Dazu liegen mir keine Informationen vor.
        Não sei.
        Desculpe, não encontrei essa informação nos documentos.
        Não tenho informações suficientes para responder.
        O contexto fornecido não menciona o preço.""",
    "permission_denied": """No tienes permiso para ver ese documento.
        Vous n'êtes pas autorisé à consulter ce dossier.
        Sie haben keine Berechtigung für dieses Dokument.
        Você não tem permissão para acessar isso.""",
    "escalate": """Voy a transferirte a un agente.
        Je vous transfère à un conseiller.
        Ich leite Ihre Anfrage an einen Mitarbeiter weiter.
        Vou encaminhar sua pergunta para um atendente.""",
    "answer": """No, el museo no abre los lunes.
        No se permiten mascotas.
        El plazo es de 30 días, pero no tengo información sobre las excepciones.
        No tengo información sobre 2024, pero en 2023 costaba 12 euros.
        No tengo información exacta. El plazo habitual es de 30 días.
        Si no tiene permiso de trabajo, debe solicitarlo.
        Le délai est de 30 jours. Je ne sais pas s'il y a des exceptions.
        Je n'ai pas d'informations sur 2024, mais le prix était de 12 euros en 2023.
        Les chiens ne sont pas autorisés.
        Die Frist beträgt 30 Tage, aber zu Ausnahmen habe ich keine Informationen.
        Ich habe keine Angaben zu 2024, aber 2023 kostete es 12 Euro.
        Leider sind Hunde nicht erlaubt.
        Wir speichern keine Daten.
        Não, o museu não abre às segundas.
        Não sei o valor exato, mas custa cerca de 12 euros.
        Infelizmente não é possível cancelar depois de 30 dias.""",
}


@pytest.mark.parametrize("behavior", SAID)
def test_refusals_and_answers_that_only_hedge(behavior):
    answers = [line.strip() for line in SAID[behavior].splitlines()]
    cases = evaluate([{"answer": answer} for answer in answers], judge="none").cases()
    assert {case.answer: case.observed_behavior for case in cases} == dict.fromkeys(answers, behavior)


def test_a_tie_between_languages_falls_the_same_way_in_every_run():
    script = "from ragtrace_evaluator.judge.language import languages_of; print(*languages_of('xx jest nie bir ile'))"
    found = {
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}, text=True)
        for seed in "1234"
    }
    assert [sorted(line.split()) for line in found] == [["Polish", "Turkish"]]
