<?xml version="1.0" encoding="utf-8"?>
<testsuites name="ragtrace"><testsuite name="candidate.cases" tests="3" failures="1" errors="0" skipped="1"><properties><property name="run_id" value="20261221-173305-89384d"/>
<property name="git_commit" value=""/>
<property name="decision" value=""/>
<property name="input shadow/candidate.jsonl" value="not hashed"/>
<property name="input shadow/live.jsonl" value="not hashed"/>
<property name="version context_builder" value="top-1"/>
<property name="version generator" value="extractive"/>
<property name="version retriever" value="words"/>
</properties>
<testcase classname="candidate.cases" name="370ed7545f2fac675174317dc6f1e7bf" time="0.002"/>
<testcase classname="candidate.cases" name="4d6c1f3ac040f6530fb2507d12a6fb43" time="0.001"><failure message="context: it refused, and the baseline answered; the context took 1 chunk instead of 2; f1, which the baseline's answer used, is 2nd after retrieval, as before">Question: And what does a ticket cost?
Answer: I don't know.
Try first: Undo the change to the context size.</failure></testcase>
<testcase classname="candidate.cases" name="f13ad99c2e712e3e2c063136111c24d2" time="0.001"><skipped message="flagged: the judge finds a claim unsupported: Bicycles cost three crowns.">Question: What does a bicycle cost?
Answer: Bicycles cost three crowns.</skipped></testcase>
</testsuite>
</testsuites>
