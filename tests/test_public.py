"""Every public name explains itself with an example, which test_docs.py runs."""

import doctest

import jmix


def test_every_public_name_has_an_example():
    examples = doctest.DocTestParser().get_examples
    lacking = {name for name in jmix.__all__ if not examples(getattr(jmix, name).__doc__)}
    assert not lacking
