import pytest
import reliability
from trials import journal_in, resumed


def test_a_study_that_was_cut_goes_on_where_it_was(tmp_path):
    journal, made = journal_in(tmp_path, "reliability", 0), []
    cases = [("modes: triangular 56", index, 0) for index in range(3)]

    def run(missing):
        for case in missing:
            if len(made) == 2 and len(missing) == 3:
                raise KeyboardInterrupt
            made.append(case)
            yield reliability.trial(case)

    with pytest.raises(KeyboardInterrupt):
        resumed(journal, cases, run)
    journal.write_text(journal.read_text() + '{"family": "mod')
    trials = resumed(journal, cases, run)
    assert made == cases and len(journal.read_text().splitlines()) == 3
    assert reliability.right_summary("all", trials)["solved"] == 3
