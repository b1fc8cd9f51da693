"""The installed headers, as C11 and C++ programs meet them."""

import re
from pathlib import Path

import harness

SOURCE = Path(__file__).resolve().parents[2]


class Headers(harness.TestCase):
    def symbols(self, *arguments):
        return set(self.run_command("nm", "--format=just-symbols", *arguments).stdout.split())

    def test_cxx_asks_for_the_names_that_the_libraries_export(self):
        harness.need_programs("c++", "nm")
        makefile = (harness.BUILD / "Makefile").read_text().replace("\\\n", " ")
        headers = re.search(r"^pkginclude_HEADERS =(.*)", makefile, re.M)[1].split()
        exported = set()
        for library in ("client/.libs/libpagerfs.so", "pager/.libs/libpagerfs-pager.so"):
            exported |= self.symbols("--dynamic", "--defined-only", harness.BUILD / library)
        self.assertTrue(headers)
        for header in headers:
            with self.subTest(header):
                self.check(SOURCE / header, exported)

    def check(self, header, exported):
        names = set(re.findall(r"(\w+)\(", header.read_text())) & exported
        self.assertTrue(names)
        self.run_command("cc", "-std=gnu11", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", header)
        program = self.tmp / "program.cc"
        uses = "".join(f"auto use_{name} = &{name};\n" for name in names)
        program.write_text(f'#include "{header}"\n{uses}')
        self.run_command("c++", "-std=c++11", "-Wall", "-Wextra", "-Werror", "-c", program,
                         "-o", self.tmp / "program.o")
        self.assertEqual(self.symbols("--undefined-only", self.tmp / "program.o"), names)


if __name__ == "__main__":
    harness.main()
