""".ci/layers, run on a small tree with one mistake at a time."""

import shutil
from pathlib import Path

import harness

SCRIPT = Path(__file__).resolve().parents[2] / ".ci" / "layers"


class Layers(harness.TestCase):
    def setUp(self):
        super().setUp()
        harness.need_programs("cc", "nm")
        (self.tmp / ".ci").mkdir()
        self.script = shutil.copy(SCRIPT, self.tmp / ".ci")
        self.source("util/low.c", "low")
        self.source("fs/a/one.c", "one", calls="low")
        self.source("fs/b/two.c", "two", calls="one")

    def write(self, name, text):
        (self.tmp / name).parent.mkdir(parents=True, exist_ok=True)
        (self.tmp / name).write_text(text)

    def source(self, name, defines, calls=None):
        body = f"void {calls}(void); {calls}();" if calls else ""
        self.write(name, f"void {defines}(void) {{ {body} }}\n")
        target = (self.tmp / "build" / name).with_suffix(".o")
        target.parent.mkdir(parents=True, exist_ok=True)
        self.run_command("cc", "-c", "-o", target, self.tmp / name)

    def complaints(self, status=1):
        return self.run_command("python3", self.script, status=status).stderr

    def test_calls_that_point_down_pass(self):
        self.assertEqual(self.complaints(status=0), "")

    def test_a_call_up_the_layers_with_no_include(self):
        self.source("journal/up.c", "up", calls="two")
        self.assertIn("journal/up.c calls two in fs/b/two.c", self.complaints())

    def test_a_call_into_the_front_end(self):
        self.source("fs/fuse/front.c", "front")
        self.source("fs/up.c", "up", calls="front")
        self.assertIn("fs/up.c calls front in fs/fuse/front.c", self.complaints())

    def test_a_circle_of_folders_with_none_of_files(self):
        self.source("fs/a/three.c", "three", calls="two")
        said = self.complaints()
        self.assertIn("fs/a/three.c calls two in fs/b/two.c", said)
        self.assertIn("fs/b/two.c calls one in fs/a/one.c", said)

    def test_a_circle_that_an_include_closes(self):
        self.write("fs/a/one.h", '#include "fs/b/two.h"\n')
        self.assertIn("fs/a/one.h includes fs/b/two.h", self.complaints())

    def test_a_circle_of_headers_in_one_folder(self):
        self.write("fs/a/x.h", '#include "fs/a/y.h"\n')
        self.write("fs/a/y.h", '#include "fs/a/x.h"\n')
        self.assertIn("a circle", self.complaints())

    def test_a_source_that_was_not_built(self):
        self.write("fs/a/new.c", "")
        self.assertIn("fs/a/new.c has no object file", self.complaints())

    def test_an_object_whose_source_is_gone_does_not_count(self):
        self.source("fs/a/three.c", "three", calls="two")
        (self.tmp / "fs/a/three.c").unlink()
        self.complaints(status=0)


if __name__ == "__main__":
    harness.main()
