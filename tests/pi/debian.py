"""What the virtual Pi takes from the package registries, through this machine's own apt and pip."""

import hashlib
import json
import lzma
import os
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

from filelock import FileLock

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hpwh-daq-pi"
SUITE, PYTHON, LINUX = "bookworm", "3.11", "6.12"  # as in Raspberry Pi OS 12

_SYSTEM = "systemd-sysv systemd-timesyncd udev dbus kmod sudo python3 libpq5 busybox-static procps"
# What install.sh would fetch, which a guest without a network cannot.
_INSTALLER = "python3-venv python3-dev gcc libopenblas0"


def run(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, **options)
    said = (done.stdout + done.stderr).decode(errors="replace")
    assert done.returncode == 0, f"{command} failed:\n{said[-4000:]}"
    return done.stdout.decode()


def chroot(root, script):
    """Without this machine's variables, such as pip's, and with mounts that end with it."""
    path = "PATH=/usr/local/bin:/usr/sbin:/usr/bin"
    inside = ["env", "-i", path, "HOME=/root", "sh", "-ec", script]
    return run("unshare", "--pid", "--fork", f"--root={root}", "--mount-proc", *inside)


def cached(name, inputs, build):
    """The folder that `build` fills. It is built anew, in place of the last, if `inputs` change."""
    folder = CACHE / f"{name}.{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(CACHE / f"lock.{name}"):
        if not folder.exists():
            for stale in CACHE.glob(f"{name}.*"):
                shutil.rmtree(stale)
            partial = CACHE / f"{name}.partial"
            partial.mkdir()
            build(partial)
            partial.rename(folder)
    return folder


def _mmdebstrap(target, variant, arch, packages, *options):
    form = "--format=$(ORIGIN) deb $(REPO_URI) $(RELEASE) $(COMPONENT)"
    known = run("apt-get", "indextargets", form, "Created-By: Packages").splitlines()
    sources = {s.removeprefix("Debian ") for s in known if s.startswith("Debian ") and SUITE in s}
    assert sources, f"This machine's apt has no source of Debian {SUITE}: try `apt-get update`."
    settings = run("apt-config", "dump", "Acquire").splitlines()
    run(
        "mmdebstrap",
        "--mode=unshare",
        f"--variant={variant}",
        f"--arch={arch}",
        f"--include={packages} linux-image-{LINUX}-{arch} tiny-initramfs",
        *(f"--aptopt={s}" for s in settings if "proxy" in s.lower() or "::Check-" in s),
        "--dpkgopt=path-exclude=/usr/share/doc/*",
        "--dpkgopt=path-exclude=/usr/share/locale/*",
        *options,
        SUITE,
        target,
        *sorted(sources),
    )


def system():
    """A folder with an amd64 `root`."""
    packages = f"{_SYSTEM} {_INSTALLER} make linux-headers-{LINUX}-amd64"

    def build(folder):
        _mmdebstrap(folder / "root", "apt", "amd64", packages)

    return cached("debian", packages, build)


def arm64_files():
    """A folder with `root.tar`: the same packages for arm64, unpacked but not configured."""
    packages = f"{_SYSTEM} libstdc++6 ?essential"

    def build(folder):
        _mmdebstrap(folder / "root.tar", "extract", "arm64", packages)

    return cached("debian-arm64", packages, build)


def gpio_module():
    """The kernel's own GPIO simulator, which Debian does not build."""
    root = system() / "root"

    def build(folder):
        with tempfile.TemporaryDirectory(dir=root / "tmp") as scratch:
            work = Path(scratch)
            run("apt-get", "download", f"linux-source-{LINUX}", cwd=work)
            wanted = "'*/gpio-sim.c' '*/irq_sim.c' '*/drivers/gpio/*.h'"
            unpack = (
                "dpkg --fsys-tarfile *.deb | tar -xO --wildcards '*/linux-source-*.tar.xz' | "
                f"tar -xJ --wildcards --transform 's,.*/,,' {wanted}"
            )
            run("sh", "-c", unpack, cwd=work)
            # irq_sim is meant to be built in, and a module may not call irq_to_desc.
            source = (work / "irq_sim.c").read_text()
            call = "handle_simple_irq(irq_to_desc(irqnum))"
            (work / "irq_sim.c").write_text(source.replace(call, "generic_handle_irq(irqnum)"))
            (work / "Kbuild").write_text("obj-m := pins.o\npins-y := gpio-sim.o irq_sim.o\n")
            chroot(root, f"make -C /lib/modules/*/build M=/tmp/{work.name} modules")
            shutil.copy(work / "pins.ko", folder)

    return cached("gpio", str(root), build) / "pins.ko"


def wheels(checkout, name, machine):
    """A folder with every Python package that the checkout's install.sh asks for."""
    pip = [sys.executable, "-m", "pip", "--quiet"]
    pins = checkout / "constraints.txt"
    wanted = [f"{checkout}[campbell,pi,web,mqtt]", "psycopg", "hatchling", "setuptools", "wheel"]

    def build(folder):
        plan = run(
            *pip, "install", "--dry-run", "--ignore-installed", "--report=-", "-c", pins, *wanted
        )
        found = (item["metadata"] for item in json.loads(plan)["install"])
        names = [f"{m['name']}=={m['version']}" for m in found if m["name"] != "hpwh-daq"]
        tags = [f"--platform=manylinux_2_{minor}_{machine}" for minor in range(17, 37)]
        tags += [f"--platform=manylinux2014_{machine}", f"--python-version={PYTHON}"]
        run(*pip, "download", "--no-deps", "--dest", folder, *tags, *names)

    needs = (checkout / "pyproject.toml").read_text().partition("[project.scripts]")[0]
    return cached(f"wheels-{name}", (pins.read_text(), needs), build)


def boot_files(root, arch, folder):
    """Write `kernel`, and an `initrd` that does no more than mount the first disk."""
    (kernel,) = root.glob(f"boot/vmlinuz-*-{arch}")
    image = kernel.read_bytes()
    if arch == "amd64":  # the emulator would take seconds to unpack it at each boot
        # Where the packed kernel lies, by the x86 boot protocol. Its last four bytes are its size.
        offset, length = struct.unpack_from("<II", image, 0x248)
        offset += (image[0x1F1] + 1) * 512
        packed = image[offset : offset + length - 4]
        run("zstd", "--decompress", "-o", folder / "kernel", input=packed)
    else:
        (folder / "kernel").write_bytes(image)
    version = kernel.name.removeprefix("vmlinuz-")
    run("depmod", "--basedir", root, version)
    needed = ["virtio_pci", "virtio_blk", "virtio_console", "crc32c_generic", "ext4"]
    steps = run("modprobe", "-d", root, "-S", version, "--show-depends", "--all", *needed)
    modules = dict.fromkeys(
        Path(s.split()[1]) for s in steps.splitlines() if s.startswith("insmod")
    )
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        shutil.copy(root / "bin/busybox", work)
        for module in modules:
            (work / module.stem).write_bytes(lzma.decompress(module.read_bytes()))
        script = [
            "#!/busybox sh",
            *(f"/busybox insmod /{module.stem}" for module in modules),
            "/busybox mkdir -p /dev /card",
            "/busybox mount -t devtmpfs dev /dev",
            "/busybox mount -t ext4 -o noatime /dev/vda /card",
            "exec /busybox switch_root /card /sbin/init",
        ]
        (work / "init").write_text("\n".join(script))
        (work / "init").chmod(0o755)
        run("sh", "-c", 'find . | cpio -o -H newc > "$0"', folder / "initrd", cwd=work)
