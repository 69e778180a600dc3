"""A newcomer finds the public names by `help` and by tab completion."""

import pydoc

import cmbmaster


def test_help_describes_every_public_name():
    assert set(cmbmaster.__all__) <= set(dir(cmbmaster))
    text = pydoc.render_doc(cmbmaster, renderer=pydoc.plaintext)
    for name in cmbmaster.__all__:
        assert getattr(cmbmaster, name).__doc__.splitlines()[0] in text
