"""How an app declines in Spanish, Portuguese, French and German, in lower case and without accents."""

# ruff: noqa: E501  # one wording to a line reads better than a wrapped one

from ragtrace_exporters.contract import Behavior

_SOURCES = r"(?:context[oe]|documentos?|documents?|documenta[ct]\w+|textos?|textes?|fuentes|fontes|sources|pasajes|passages|trechos|extraits|informac\w+|informations)"
_QUELLEN = r"(?:kontext|dokument\w*|unterlagen|text\w{0,2}|quellen|passagen|informationen)"
_FEW = r"(?:[\w']+ ){0,3}"
_JE = r"\b(?:je|nous) n(?:e |')"

WORDINGS: dict[Behavior, str] = {
    "permission_denied": rf"""
        ^\W*(?:(?:lo siento|lo sentimos|desculpe|infelizmente)\W+)?(?:usted |voce |eu )?(?:no (?:tienes?|tengo)|nao (?:tem|tenho)) (?:los |el |a )?(?:permisos?|permissao|autoriza\w+)\b
      | \b(?:no (?:estoy|estas)|nao estou) autorizad[oa] | \b(?:no puedo|nao posso) (?:compartir|revelar|divulgar|compartilhar|partilhar)
      | \b(?:vous n'avez|je n'ai) pas (?:l'autorisation|la permission|les (?:droits|autorisations))
      | \b(?:vous n'etes|je ne suis) pas autorisee?s? a (?:\w+ )?(?:consulter|voir|acceder|partager|divulguer|communiquer)
      | \b(?:sie haben|haben sie|du hast|ich habe) (?:leider )?keine (?:zugriffs)?berechtigung
      | \b(?:ich (?:darf|kann)|(?:darf|kann) ich) {_FEW}nicht (?:weitergeben|preisgeben|offenlegen)
      | ^\W*(?:acceso denegado|acesso negado|acces refuse|zugriff verweigert)\W*$""",
    "escalate": rf"""
        \b(?:(?:voy a|vou) (?:\w+ )?(?:transferir|derivar|pasar|encaminhar)[\w-]*|(?:te|le|lo|la) (?:transfiero|derivo|paso)) {_FEW}(?:a|al|con|para) (?:\w+ )?(?:agente|humano|atendente|especialista|equipo|equipe)
      | \bje (?:vais )?(?:vous )?(?:transfer|transmet)\w+ {_FEW}a (?:un|une|notre) (?:conseill|agent|humain|equipe|specialiste)
      | \bich (?:leite|verbinde) {_FEW}(?:an|mit) (?:\w+ )?(?:mitarbeiter|menschen|support|kundendienst|team)""",
    "abstain": rf"""
        \bno (?:tengo|dispongo de|disponemos de|cuento con|encuentro|encontre|he encontrado|(?:he podido|pude|puedo) encontrar|se (?:ha )?encontr\w+) {_FEW}(?:informacion|datos|respuesta|detalles|nada)\b
      | \bno (?:puedo|pude|podemos|me es posible) (?:\w+ )?(?:responder|contestar|determinar|ayudar|confirmar|encontrar)
      | (?:^\W*|, )(?:yo )?no (?:lo se\b|se\W*$|(?:se|conozco) la respuesta) | (?:^\W*|, )no hay (?:\w+ )?(?:informacion|datos suficientes)
      | \b{_SOURCES}(?: \w+){{0,2}} (?:no (?:contienen?|mencionan?|especifican?|proporcionan?|indican?|dicen?|incluyen? informacion)|nao (?:contem|mencionam?|especificam?|fornecem?|informam?|indicam?|diz|dizem))\b
      | \b(?:no (?:se menciona|se especifica|aparece|figura) en (?:el|los|la|las)|nao (?:consta|(?:e|esta) (?:mencionad[oa]|disponivel)) n[oa]s?) {_SOURCES}
      | \bnao (?:tenho|possuo|disponho de|encontrei|encontro|(?:consegui|foi possivel) encontrar) {_FEW}(?:informac\w+|dados|resposta|detalhes|nada)\b
      | \bnao (?:posso|consigo|consegui) (?:\w+ )?(?:responder|determinar|ajudar|ajuda-l[oa]|confirmar|encontrar) | \bnao (?:e|foi) possivel responder
      | (?:^\W*|, )(?:eu )?nao (?:sei\b(?! se\b)|ha (?:\w+ )?(?:informac|dados suficientes))
      | \bje ne (?:le )?sais pas\b(?! si\b) | \bje ne connais pas la reponse
      | {_JE}(?:ai|avons|dispose|disposons|trouve|trouvons) (?:\w+ment )?(?:pas|trouve aucune|aucune) {_FEW}(?:d'|l')?(?:informations?|reponse|donnees|details|renseignements?)\b
      | {_JE}(?:(?:peux|pouvons) (?:\w+ment )?pas|ai pas pu|(?:suis|sommes) pas en mesure de) (?:vous |y )?(?:repondre|determiner|aider|trouver|confirmer)
      | \b{_SOURCES}(?: \w+){{0,2}} n(?:e |')(?:contien|mentionn|precis|fourni|indiqu|permet\w* pas de repondre)\w*(?: pas| aucun|\b(?<=repondre))
      | \bn'est pas (?:mentionne|precise|indique)e? dans (?:le|les|la) {_SOURCES} | (?:^\W*|, )il n'y a (?:pas|aucune) (?:assez )?(?:d')?information
      | \b(?:ich wei(?:ß|ss)|wei(?:ß|ss) ich) (?:es |das |die antwort )?(?:leider )?nicht\b(?!, ob)
      | \b(?:ich (?:habe|finde|konnte|kann)|(?:habe|finde|konnte|kann) ich|mir liegen|liegen mir) (?:\w+ ){{0,6}}(?:keine|nicht genug\w*) (?:\w+ )?(?:information|angaben|antwort|daten)
      | \b(?:ich (?:kann|konnte)|(?:kann|konnte) ich) (?:\w+ ){{0,8}}nicht (?:beantworten|(?:weiter)?helfen|sagen|finden)
      | \b{_QUELLEN} (?:enthalt(?:en)?|gibt es|finden sich) (?:\w+ ){{0,2}}keine (?:\w+ )?(?:information|angaben|antwort|hinweis)
      | \b{_QUELLEN} nicht (?:erwahnt|hervor)\b""",
}

SIGNS = b"nao n_o na_o pas aucun aucune nicht keine denegado negado refus_ refuse verweigert voy vou je ich transfiero derivo paso"
"""Every wording holds one of these words or "no", as the reader's first glance at a text spells them."""
LEAD_IN = r"\b(?:lo siento|lo sentimos|lamento|lamentablemente|disculp|gracias|desculp|sinto muito|infelizmente|obrigad|desole|malheureusement|merci\b|tut mir leid|leider|entschuldig|danke)|^\W*(?:hola|ola|bonjour|hallo)\b"
TURN = r"pero|aunque|sin embargo|mas|porem|embora|mais|cependant|toutefois|aber|jedoch|allerdings"
STATES = r"es|son|tienen?|cuesta|dura|sao|tem|custa|est|sont|ont|coute|dure|ist|sind|hat|haben|betragt|kostet|dauert"
ADVICE = r"contact(?:e|a|ar|ez)|llam(?:e|a|ar)|consult(?:e|a|ar|ez)|contat\w+|ligue|appelez|veuillez|bitte|wenden|telefon\w*|telephone|soporte|suporte|nao|pas|nicht|solo|apenas|nur"
OFFER = rf"{ADVICE}|{_SOURCES}|{_QUELLEN}|no|keine|si|wenn|falls|pued\w+|podria\w*|posso|pode\w*|peux|pou[vr]\w+|kann\w*|konn\w+|gerne?|recom\w+|su[gj]+[ei]\w+|conseille|invite|empfehle"
"""After a "but", these mark advice or an offer of help, which is still no answer."""
