"""Removes each of the engine's rules in turn, and checks that a test notices.

The rules stand in `mutation_rules.txt`. Each named test first runs on the engine as it is, which also
makes its simulations. Then one forked process for each rule runs it on an edited copy of the code.
The source files are only read. The exit code is 1 if a rule survives.
"""

import argparse
import gc
import os
import re
import signal
import sys
from collections import Counter
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).resolve().parents[1]
ENGINE = ROOT / "lsdf_stream" / "engine"
TABLE = Path(__file__).with_name("mutation_rules.txt")
NO_TEST = "-"
LONGEST_SECONDS = 120  # without some rules a loop never ends
PASSED, FAILED, RAISED = range(3)


class Rule(NamedTuple):
    file: str
    says: str
    old: str
    new: str
    test: str

    def __str__(self):
        return f"{self.file}: {self.says}"


def read_rules():
    rules, file = [], None
    lines = (line for line in TABLE.read_text().splitlines() if line and not line.startswith("#"))
    for line in lines:
        if line.startswith("["):
            file = line.strip("[]")
        else:
            old, new = next(lines).split(" =>")
            rules.append(Rule(file, line, old.strip(), new.strip(), next(lines).strip()))
    return rules


def edited(rule):
    """The source without the rule. Spaces and line breaks do not count, so formatting breaks no edit."""
    source = (ENGINE / rule.file).read_text()
    pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", rule.old)))
    source, count = re.subn(pattern, lambda _: rule.new, source)
    if count != 1:
        raise LookupError(f"`{rule.old}` stands {count} times in the file, not once")
    return source


def compiled(rule):
    """The edited file's functions and methods, by name."""

    def within(code):
        for each in code.co_consts:
            if isinstance(each, CodeType) and "<" not in each.co_qualname:
                yield each.co_qualname, each
                yield from within(each)

    return dict(within(compile(edited(rule), str(ENGINE / rule.file), "exec")))


def stale(rules):
    for rule in rules:
        try:
            compiled(rule)
        except (LookupError, SyntaxError, OSError) as error:
            yield f"{rule}\n    {error}"


def outcome(items):
    for item in items:
        for report in runtestprotocol(item, log=False):
            if report.failed:
                message = getattr(getattr(report.longrepr, "reprcrash", None), "message", "")
                return FAILED if message.startswith(("assert", "AssertionError", "Failed")) else RAISED
    return PASSED


def outcome_without(rule, items, functions):
    """The functions get their new code in place, so that whatever has imported them runs it."""
    if child := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return RAISED if code == -signal.SIGALRM else code
    code = -1
    try:
        signal.alarm(LONGEST_SECONDS)
        codes, path = compiled(rule), str(ENGINE / rule.file)
        for function in functions:
            if function.__code__.co_filename == path:
                function.__code__ = codes.get(function.__code__.co_qualname, function.__code__)
        code = outcome(items)
    finally:
        os._exit(code % 256)


def forget_what_was_learned():
    """A test file may keep a learner's run between its tests. Simulations are kept in tests/support."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("tests.engine", "tests.networks")):
            for each in vars(module).values():
                if hasattr(each, "cache_clear") and each.__module__ == name:
                    each.cache_clear()


def engine_functions():
    functions = (each for each in gc.get_objects() if type(each) is FunctionType)
    return [each for each in functions if each.__code__.co_filename.startswith(str(ENGINE))]


class Mutation:
    """A pytest plugin that takes the place of the usual run."""

    def __init__(self, rules):
        self.rules, self.problems, self.outcomes = rules, [], {}

    def pytest_runtestloop(self, session):
        tests = {
            name: [item for item in session.items if name in (item.name, item.originalname)]
            for name in {rule.test for rule in self.rules} - {NO_TEST}
        }
        for name, items in sorted(tests.items()):
            if not items or outcome(items) != PASSED:
                self.problems.append(f"{name} {'fails with every rule in place' if items else 'is no test'}")
                del tests[name]
        forget_what_was_learned()
        functions = engine_functions()
        gc.freeze()
        for rule in self.rules:
            if rule.test in tests:
                self.outcomes[rule] = outcome_without(rule, tests[rule.test], functions)
        return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="parts of file names or of rules, such as topology/")
    parser.add_argument("--check", action="store_true", help="only check that every edit still applies")
    options = parser.parse_args()
    rules = [rule for rule in read_rules() if any(part in str(rule) for part in options.only or [""])]
    if problems := list(stale(rules)):
        sys.exit("\n".join([f"These edits in {TABLE.name} no longer apply:", *problems]))
    if options.check:
        print(f"All {len(rules)} edits apply.")
        return
    run = Mutation(rules)
    folders = [str(ROOT / "tests" / name) for name in ("engine", "networks")]
    if pytest.main([*folders, "-qq", "--tb=line"], plugins=[run]) not in (0, 1):
        sys.exit("The tests could not be collected.")
    survivors = [rule for rule in rules if rule.test == NO_TEST or run.outcomes.get(rule) == PASSED]
    for rule in survivors:
        print(f"{'No test needs' if rule.test == NO_TEST else 'Survives'}: {rule}")
    for rule in (rule for rule, code in run.outcomes.items() if code == RAISED):
        print(f"Noticed by an error, not by an assertion: {rule}")
    run.problems += [
        f"{rule} could not be tried" for rule, code in run.outcomes.items() if code not in range(RAISED + 1)
    ]
    counts = Counter(run.outcomes.values())
    print(
        f"{len(rules)} rules: without {counts[FAILED]} an assertion fails, without {counts[RAISED]} "
        f"a test ends in another error, and {len(survivors)} survive."
    )
    sys.exit("\n".join(run.problems) or bool(survivors))


if __name__ == "__main__":
    main()
