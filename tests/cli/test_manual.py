"""The examples of the README and of docs/first-program.md, run as they are printed."""

import os
import re
import struct
import subprocess

import harness

# Moves 25 with the README's function, and then tries to move more than there is.
README_MAIN = """
int main(int argc, char **argv)
{
    int fd = open(argv[argc - 1], O_RDWR);
    long *accounts = mmap(NULL, 2 * sizeof(long), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    return transfer(fd, &accounts[0], &accounts[1], 25) != 0 ||
           transfer(fd, &accounts[0], &accounts[1], 80) != -ERANGE;
}
"""
README_HEADERS = ("errno.h", "fcntl.h", "pagerfs.h", "sys/mman.h", "unistd.h")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (harness.SOURCE / page).read_text(),
                      re.M | re.S)


class Manual(harness.TestCase):
    def setUp(self):
        super().setUp()
        harness.need_fuse()
        harness.need_programs("cc", "pkg-config")
        libraries = harness.BUILD / "client" / ".libs"
        sanitize = f"-fsanitize={harness.sanitizer()}" if harness.sanitizer() else ""
        (self.tmp / "pagerfs.pc").write_text(
            f"Name: pagerfs\nDescription: the build\nVersion: 0\n"
            f"Cflags: -I'{harness.SOURCE}/client' -Wall -Wextra -Werror {sanitize}\n"
            f"Libs: -L'{libraries}' -Wl,-rpath,'{libraries}' -lpagerfs\n")

    def shell(self, script):
        path = f"{harness.PAGERFS.parent}:{os.environ['PATH']}"
        environment = {**os.environ, "PATH": path, "PKG_CONFIG_PATH": str(self.tmp)}
        return self.run_command("bash", "-c", script, cwd=self.tmp, env=environment,
                                stderr=subprocess.STDOUT, status=None).stdout

    def replay(self, transcript):
        steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", transcript, re.M)
        self.assertEqual("".join(f"$ {command}\n{output}" for command, output in steps), transcript)
        for command, output in steps:
            self.assertEqual(self.shell(command), output, command)

    def test_the_commands_of_the_readme(self):
        for transcript in blocks("README.md", "console"):
            self.replay(transcript)

    def test_the_commands_of_the_page_on_snapshots(self):
        self.replay(blocks("docs/snapshots.md", "console")[0])

    def test_the_function_of_the_readme(self):
        includes = "".join(f"#include <{name}>\n" for name in README_HEADERS)
        (self.tmp / "move.c").write_text(includes + blocks("README.md", "c")[0] + README_MAIN)
        self.assertEqual(self.shell("cc move.c $(pkg-config --cflags --libs pagerfs) -o move"), "")
        path = self.mount(size="16M").dir / "accounts"
        path.write_bytes(struct.pack("2l", 100, 0))
        self.run_command(self.tmp / "move", path)
        self.assertEqual(struct.unpack("2l", path.read_bytes()), (75, 25))

    def test_the_first_program(self):
        page = "docs/first-program.md"
        (self.tmp / "tally.c").write_text("\n".join(blocks(page, "c")))
        self.replay(blocks(page, "console")[0])


if __name__ == "__main__":
    harness.main()
