"""What examples/store must do, as it is now and as it was released."""


def exercise(test, mount, *command):
    def store(*lines):
        script = "".join(f"{line}\n" for line in lines)
        return test.run_command(*command, mount.dir / "db", input=script).stdout.splitlines()

    def many(value):
        return [f"set key{i} {value}" for i in range(3000)]  # the file must grow

    test.assertEqual(store("set ada 1815", "commit", "set ada 0", "abort", "get ada"), ["1815"])
    test.assertEqual(store(*many("x"), "delete ada", "abort", "list"), ["ada 1815"])
    store(*many("lost"))
    test.assertEqual(store("list"), ["ada 1815"])
    store(*many("kept"), "delete key7", "set new two words", "commit", *many("lost"))
    mount.kill()
    mount.start()
    test.assertEqual(store("get key7", "get key8", "get new"), ["(none)", "kept", "two words"])
    test.assertEqual(len(store("list")), 3001)
