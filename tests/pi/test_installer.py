"""What an installer does by the manual, under sudo and without."""

import json

import pytest

from tests.deploy.secrets_env import TEXT, VALUES
from tests.pi.guest import until
from tests.pi.service import DATA, MARKS, SITE_FILE, alerts, await_logging, committed, site

pytestmark = MARKS

TOKEN = "0123456789abcdef0123"


@pytest.fixture(scope="module", autouse=True)
def installed(guest, meter):
    """By the manual's first steps."""
    guest.boot(*meter.on_uart()).sh("systemctl stop hpwh-daq")
    guest.write(SITE_FILE, site())
    succeed(guest, "sudo hpwh-daq check; sudo systemctl start hpwh-daq")
    await_logging(guest, meter)


def succeed(guest, script):
    done = guest.as_pi(script)
    assert done.status == 0, done.out + done.err
    return done.out.strip()


def closed_to_the_service(guest):
    return guest.sh(f"cd /; runuser -u hpwh-daq -- find {DATA} ! -type s ! -writable")


def test_an_install_in_a_chroot_enables_the_unit(guest):
    assert guest.unit("UnitFileState") == "enabled"


def test_the_manuals_first_steps_end_in_a_healthy_site(guest):
    assert "garage: healthy" in succeed(guest, "hpwh-daq status")


def test_after_a_backup_under_sudo_the_user_and_the_daemon_can_make_theirs(guest):
    by_root = succeed(guest, "sudo sh -c 'umask 077; hpwh-daq backup'")
    assert guest.sh(f"stat --format %U {by_root} {DATA}/backups").split() == ["hpwh-daq"] * 2
    succeed(guest, "hpwh-daq backup")
    assert closed_to_the_service(guest) == ""
    guest.sh(f"rm {DATA}/backups/*")
    guest.write(SITE_FILE, site(storage=f'backup_folder = "{DATA}/backups"'))
    guest.sh(f"kill -HUP {guest.unit('MainPID')}")
    until(lambda: guest.sh(f"ls {DATA}/backups"), "the daemon's backup")


@pytest.mark.parametrize("sudo", ["sudo", ""], ids=["root", "user"])
def test_a_restore_on_a_new_card_is_logged_to(guest, meter, sudo):
    first = committed(guest).value[0]
    guest.sh(
        f"systemctl stop hpwh-daq; cp {DATA}/site.db /home/pi/old.db; chown pi /home/pi/old.db"
    )
    guest.sh(f"find {DATA} -mindepth 1 -delete")
    succeed(guest, f"{sudo} hpwh-daq restore old.db")
    assert closed_to_the_service(guest) == ""
    guest.sh("systemctl start hpwh-daq")
    assert await_logging(guest, meter).value[0] == first


def test_a_database_copied_in_by_root_is_taken_back_at_the_start(guest, meter):
    guest.sh(f"systemctl stop hpwh-daq; chown root: {DATA}/site.db; chmod 644 {DATA}/site.db")
    guest.sh("systemctl start hpwh-daq")
    await_logging(guest, meter)
    assert closed_to_the_service(guest) == ""
    succeed(guest, f"test -w {DATA}/site.db")


def test_the_manuals_recipe_for_a_backup_disk(guest):
    guest.sh("mkdir /mnt/backup; mount -t tmpfs -o size=200M,mode=755 disk /mnt/backup")
    succeed(guest, "sudo install -d -o hpwh-daq -g hpwh-daq -m 2770 /mnt/backup/hpwh-daq")
    guest.drop_in("ReadWritePaths=-/mnt/backup")
    guest.use_site(site(storage='backup_folder = "/mnt/backup/hpwh-daq"'))
    until(lambda: guest.sh("ls /mnt/backup/hpwh-daq"), "the daemon's backup")


def test_alerts_test_sees_secrets_env(guest):
    guest.write("/etc/hpwh-daq/secrets.env", "HPWH_DAQ_WEBHOOK_URL=http://127.0.0.1:8099/hook\n")
    guest.sh("chmod 600 /etc/hpwh-daq/secrets.env")
    guest.write(SITE_FILE, site(more="[alerts.webhook]"))
    succeed(guest, "sudo hpwh-daq alerts test")
    assert [alert["state"] for alert in alerts(guest)] == ["test"]
    refused = guest.as_pi("hpwh-daq alerts test")
    assert refused.status == 1
    assert "try sudo" in refused.err


def test_systemd_reads_secrets_env_as_the_commands_do(guest):
    guest.write("/run/sample.env", TEXT)
    listed = guest.sh("systemd-run -q --pipe --wait -p EnvironmentFile=/run/sample.env env -0")
    found = dict(entry.split("=", 1) for entry in listed.split("\0") if "=" in entry)
    assert {name: value for name, value in found.items() if name.startswith("HPWH")} == VALUES


def test_a_missing_system_library_is_named(guest):
    """As on a 32-bit Pi, where the wheels of NumPy and Pillow have none of their own."""
    libraries = "/opt/hpwh-daq/current/lib/*/site-packages/numpy.libs"
    guest.sh(f"mv {libraries}/libscipy_openblas* /root")
    done = guest.as_pi("hpwh-daq status")
    guest.sh(f"mv /root/libscipy_openblas* {libraries}")
    assert (done.status, "Traceback" in done.err) == (1, False), done
    assert "The system library libscipy_openblas" in done.err


def test_the_page_gets_its_credential_and_has_a_cap_without_the_memory_controller(guest):
    guest.sh(f"umask 077; echo {TOKEN} >/etc/hpwh-daq/web-token; systemctl start hpwh-daq-web")
    get = "busybox wget -q -O - http://127.0.0.1:8080/api/site"
    with_token = f"{get} --header 'Authorization: Bearer {TOKEN}'"
    assert json.loads(until(lambda: guest.attempt(with_token).out, "the page"))["name"] == "garage"
    assert "401" in guest.attempt(get).err
    assert "memory" not in guest.sh("cat /sys/fs/cgroup/cgroup.controllers")
    limits = guest.sh(f"grep 'data size' /proc/{guest.unit('MainPID', 'hpwh-daq-web')}/limits")
    assert int(limits.split()[3]) <= 256 * 2**20
