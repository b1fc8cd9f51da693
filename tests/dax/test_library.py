"""libpagerfs gives the same calls on every way of mapping. The checks are in library_cases.c."""

import os
import signal
import subprocess

import harness
import support

CASES = support.PROGRAMS / "library_cases"


class Library(support.TestCase):
    def assert_synced(self, mount, *cases, user=False):
        # The ordinary user sees the build at another path than the program's own search path.
        script = 'LD_LIBRARY_PATH="$1" exec "$2" "${@:3}"'
        libraries = harness.BUILD / "client" / ".libs"
        result = self.run_command(
            "bash", "-c", script, "bash", libraries, CASES, mount.dir, *cases, user=user
        )
        self.assertCountEqual(result.stdout.split(), cases)
        self.crash(mount)
        for case in cases:
            self.assertEqual((mount.dir / case).read_bytes()[10:16], b"synced")

    def test_direct(self):
        self.assert_synced(self.dax_mount(), "direct", "child_stays_registered")

    def test_page_cache(self):
        self.assert_synced(self.mount(options="dax=always"), "page_cache")

    def test_sync_reaches_the_daemon_under_passthrough(self):
        self.need_unprivileged_user()
        self.assert_synced(self.dax_mount("passthrough"), "passthrough", user=True)

    def test_user_mode(self):
        self.need_unprivileged_user()
        self.assert_synced(self.dax_mount(), "user_mode", user=True)
        own = self.dax_mount("dax=always,allow_other", user=True)
        self.assert_synced(own, "user_mode", user=True)

    def test_other_filesystem(self):
        self.run_command(CASES, self.tmp, "other_filesystem")

    def test_bad_arguments_and_a_full_volume(self):
        mount = self.dax_mount(size="64M")
        self.run_command(CASES, mount.dir, "bad_arguments", "reserve_on_full_volume")

    def test_the_daemon_dies(self):
        mount = self.dax_mount()
        client = self.spawn(CASES, mount.dir, "daemon_dies", stdout=subprocess.PIPE)
        self.assertTrue(os.WIFSTOPPED(os.waitpid(client.pid, os.WUNTRACED)[1]))
        mount.kill()
        client.send_signal(signal.SIGCONT)
        self.assertEqual((client.communicate()[0], client.returncode), (b"daemon_dies\n", 0))


if __name__ == "__main__":
    harness.main()
