# Model-labelled verdicts on flan-t5-base's drafts, by their questions.
keep:
  - What was the name of the book that Iqbal wrote?
  - What did Shen Kuo observe in a mountain?
  - What is the most likely reason that a pro-inflammatory state is reserved for sleep time?
  - Which of the three chloroplast lineages contains land plants?
  - What is the name of the department that holds the costume sketches?
  - What are the three subsectors of construction?
  - What is the minimum age for a member of the Scottish Parliament?
  - What is a prime number?
  - What was the name of the village that the Huguenots landed in? What year did Jean Ribault chart the St. Johns River?
  - Which family was the first toehold in the south?
mend:
  What was the name of the spacecraft that the astronauts would fly in a dual mission?:
    question: What was the dual Apollo mission with the first Block II CSM called?
  What was the central government institution called?:
    question: Which Yuan government institution mainly dealt with finance?
  What is the term for the constitutional amendment?:
    question: Who can amend the Victorian Constitution?
  What happened to Temüjin's image?:
    question: How did Jamukha harm his own image?
    expected_answer: by boiling seventy young male captives alive
  Which company did Tesla partner with in 1886? What is the first thing that can be said about the Metro system?:
    question: Who were Tesla's partners in 1886, and what was the Metro the first in the UK to have in its tunnels?
    expected_answer: Robert Lane and Benjamin Vail; mobile phone antennae
delete:
  - "Which of the following is not a factor in poverty reduction: poverty or growth?"
  - "Which of the following is not a name of the Amazon rainforest: Amazon, Amazon, or Amazon?"
  - "Which membrane is surrounded by a double membrane? Which of the following is not a cydippid: cydippids, monophyletic or monophyletic?"
  - What was the final result of the test? What is the heat source for a model steam engine?
  - Which happened first, the Treaty of Versailles or the German army re-occupying it?
