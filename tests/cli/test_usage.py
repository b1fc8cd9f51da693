"""Help, the manual, completion, and what the command says to bad input."""

import os
import re
import shlex

import harness

BASH_COMPLETION = "/usr/share/bash-completion/bash_completion"


def manual(name):
    return (harness.SOURCE / "man" / name).read_text().replace("\\-", "-")


def mount_option_names():
    source = (harness.SOURCE / "fs/fuse/options.c").read_text()
    return set(re.findall(r'(?:\.name = |SWITCH\()"(\w+)"', source))


class Usage(harness.TestCase):
    def verbs(self):
        listing = self.pagerfs("--help").stdout.split("Verbs:\n")[1].split("\n\n")[0]
        return [line.split()[0] for line in listing.splitlines()]

    def refused(self, status, message, *words):
        result = self.pagerfs(*words, status=status)
        self.assertIn(message, result.stderr)
        self.assertEqual(result.stdout, "")

    def test_help_and_the_manuals_agree(self):
        sections = dict(re.findall(r"\.SS pagerfs (\w+)(.*?)(?=\n\.S[SH])", manual("pagerfs.1"), re.S))
        commands = (harness.SOURCE / "docs/commands.md").read_text()
        self.assertEqual(set(self.verbs()), set(sections))
        for verb, section in sections.items():
            with self.subTest(verb):
                text = self.pagerfs(verb, "--help").stdout
                options = text.split("Options:\n")[1].split("\n\n")[0]
                in_help = re.findall(r"^  (-\w)?,? +(--[a-z-]+)", options, re.M)
                tags = " ".join(re.findall(r"\.TP\n(.*)", section))
                self.assertEqual(
                    {word for pair in in_help for word in pair} - {"", "-h", "--help"},
                    set(re.findall(r"(?<= )--?[a-zA-Z][a-z-]*", tags)),
                )
                operands = text.splitlines()[0].split(verb, 1)[1].replace(" [OPTION]...", "")
                self.assertEqual(operands, section.splitlines()[0])
                self.assertRegex(text, rf"(?s)Examples:\n.*pagerfs {verb} ")
                self.assertLessEqual(max(map(len, text.splitlines())), 80)
                self.assertIn(f"pagerfs {verb}", commands)

    def test_the_manual_has_every_mount_option(self):
        names = mount_option_names()
        self.assertIn("cache", names)
        self.assertEqual(names - set(re.findall(r"\w+", manual("mount.pagerfs.8"))), set())

    def test_every_verb_refuses_bad_arguments(self):
        for verb in self.verbs():
            status = {"mkfs": 1, "fsck": 16}.get(verb, 2)
            with self.subTest(verb):
                self.refused(status, f"Try 'pagerfs {verb} --help'", verb)
                self.refused(status, "unknown option '--banana'", verb, "--banana", "a", "b")

    def test_every_verb_names_a_path_that_is_missing(self):
        gone = self.tmp / "gone\n\x1b[31m" / "x"
        cases = {
            "mount": [gone, self.tmp], "grow": ["-s", "1G", gone], "extract": [gone, self.tmp / "d"],
            "hint": ["willneed", gone], "clone": [gone, self.tmp / "d"], "txn": [gone, "--", "true"],
            "snapshot": ["create", gone], "send": [gone, "name"],
        }  # fmt: skip
        for verb in self.verbs():
            status = {"fsck": 8, "run": 127, "txn": 125}.get(verb, 1)
            with self.subTest(verb):
                self.refused(status, r"gone\x0a\x1b[31m", verb, *cases.get(verb, [gone]))

    def test_verbs_for_a_mount_refuse_another_filesystem(self):
        for verb in ("umount", "stats", "trace"):
            self.refused(1, "/proc is not on a pagerfs mount", verb, "/proc")
        self.refused(1, "/proc is not mounted", "scrub", "/proc")
        self.refused(1, "not on pagerfs", "sync", "/proc")

    def test_mistyped_words_get_a_suggestion(self):
        self.refused(2, "did you mean 'umount'?", "unmount", "x")
        self.refused(2, "did you mean '--json'?", "stats", "--jsno", "x")
        self.refused(1, "did you mean '--force'?", "mkfs", "-force", "x")
        self.refused(2, "did you mean 'segments'?", "inspect", "x", "segment")
        self.refused(2, "did you mean 'compress'?", "mount", "-o", "ro,compres", "x", "y")
        self.assertNotIn("did you mean", self.pagerfs("banana", status=2).stderr)

    def test_bad_values_are_named(self):
        volume = self.tmp / "volume"
        self.refused(1, "'lots'", "mkfs", "--size", "lots", volume)
        self.refused(1, "the least is 16 MiB", "mkfs", "--size=0", volume)
        self.refused(1, "--size needs a value", "mkfs", volume, "--size")
        self.refused(1, "--force takes no value", "mkfs", "--force=no", volume)
        self.refused(1, "given twice", "mkfs", "-s", "1G", volume, "2G")
        self.refused(1, "not a UUID", "mkfs", "-U", "1234", volume)
        self.refused(1, "63", "mkfs", "-L", "x" * 64, volume)
        self.assertFalse(volume.exists())
        self.refused(2, "needs --size", "grow", volume)
        self.refused(2, "whole number", "inspect", "--last", "-1", volume, "journal")
        self.refused(2, "needs a PATH", "inspect", volume, "file")
        self.refused(2, "unexpected argument 'x'", "inspect", volume, "super", "x")
        self.refused(2, "number of seconds", "stats", "--interval", "nan", volume)
        self.refused(2, "too small", "mount", "-o", "cache=1", volume, self.tmp)

    def test_lost_output_is_a_failure(self):
        with open("/dev/full", "w") as full:
            self.assertIn("standard output", self.pagerfs("--help", stdout=full, status=1).stderr)

    def complete(self, line):
        """What bash would offer at the end of the line. It splits words at "=" too."""
        words = re.findall(r"[^ =]+|=", line) + [""] * line.endswith(" ")
        script = f"""
            . {BASH_COMPLETION}; . {shlex.quote(str(harness.SOURCE / "cli/completion.bash"))}
            COMP_LINE={shlex.quote(line)} COMP_POINT={len(line)} COMP_CWORD={len(words) - 1}
            COMP_WORDS=({shlex.join(words)})
            _pagerfs {shlex.quote(str(harness.PAGERFS))}; echo "${{COMPREPLY[@]}}"
        """
        return self.run_command("bash", "-c", script).stdout.split()

    def test_completion(self):
        if not os.path.exists(BASH_COMPLETION):
            harness.skip("needs bash-completion")
        self.assertEqual(self.complete("pagerfs "), self.verbs() + ["--help", "--version"])
        self.assertEqual(self.complete("pagerfs mkfs --l"), ["--label", "--log-device"])
        self.assertEqual(self.complete("pagerfs mkfs --size "), [])
        self.assertEqual(self.complete("pagerfs inspect -n 3 -j x s"), ["super", "segments"])
        self.assertEqual(self.complete("pagerfs txn file -"), ["--"])
        self.assertIn("truncate", self.complete("pagerfs txn file -- trunc"))
        self.assertEqual(self.complete("pagerfs snapshot d"), ["delete", "diff"])
        for name in ("monday", "tuesday"):
            (self.tmp / ".pagerfs" / "snapshots" / name).mkdir(parents=True)
        self.assertEqual(self.complete(f"pagerfs snapshot delete -f {self.tmp} m"), ["monday"])
        self.assertEqual(self.complete(f"pagerfs snapshot diff {self.tmp} monday t"), ["tuesday"])
        self.assertEqual(self.complete(f"pagerfs snapshot create {self.tmp} m"), [])
        self.assertEqual(self.complete("pagerfs attr +a"), ["+atomic"])
        self.assertEqual(self.complete("pagerfs mount -o ro,in"), ["ro,index="])
        self.assertEqual(self.complete("pagerfs mount -o ro,pa"), ["ro,passthrough"])
        self.assertEqual(self.complete("pagerfs mount -o ro,dax=a"), ["always"])
        offered = {word.split("=")[0] for word in self.complete("pagerfs mount -o ")}
        self.assertLess(offered, mount_option_names())


if __name__ == "__main__":
    harness.main()
