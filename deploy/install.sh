#!/usr/bin/env bash
# Install or upgrade hpwh-daq on Raspberry Pi OS from this checkout: sudo deploy/install.sh
# It is safe to repeat, and never changes an existing site file or database.
# With DESTDIR set it only lays the files out under that folder, and leaves the system alone.
set -euo pipefail
umask 022

checkout=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-}
home=$root/opt/hpwh-daq
site=$root/etc/hpwh-daq/site.toml
data=$root/var/lib/hpwh-daq

prepare_system() {
  if ((EUID != 0)); then
    echo "Run this as root: sudo $0" >&2
    exit 1
  fi
  local packages=(python3-venv python3-dev gcc libpq5 libopenblas0)
  if ! dpkg --status "${packages[@]}" >/dev/null 2>&1; then
    apt-get update -qq
    apt-get install -y -qq --no-install-recommends "${packages[@]}"
  fi
  for group in dialout gpio spi i2c; do
    groupadd --force --system "$group"
  done
  id hpwh-daq >/dev/null 2>&1 ||
    useradd --system --user-group --home-dir "$data" --shell /usr/sbin/nologin hpwh-daq
  install -d -o hpwh-daq -g hpwh-daq -m 2770 "$data"
  # Lets all DS18B20 probes convert at once.
  install -D -m 644 -t /etc/udev/rules.d "$checkout/deploy/60-hpwh-daq-w1.rules"
  # So that the installer can run `status` and `calibrate` without sudo, after logging in again.
  [[ -z ${SUDO_USER:-} ]] || usermod --append --groups hpwh-daq "$SUDO_USER"
}

# The new version goes beside the running one, which a failed upgrade therefore leaves whole.
install_program() {
  local slot=a
  [[ $(readlink "$home/current" || true) != a ]] || slot=b
  mkdir -p "$home"
  "${PYTHON:-/usr/bin/python3}" -m venv --clear "$home/$slot"
  # Plain psycopg, on the system's libpq: its binary wheels do not cover a 32-bit Pi.
  "$home/$slot/bin/python" -m pip install --quiet --constraint "$checkout/constraints.txt" \
    "${checkout}[campbell,pi,web,mqtt]" psycopg
  if [[ -e $site ]] && ! "$home/$slot/bin/hpwh-daq" check --offline --config "$site" >/dev/null; then
    echo "The new version does not accept $site, so the old one stays in use." >&2
    exit 1
  fi
  ln -sfn "$slot" "$home/next"
  mv -T "$home/next" "$home/current"
  mkdir -p "$root/usr/local/bin"
  ln -sfn "$home/current/bin/hpwh-daq" "$root/usr/local/bin/hpwh-daq"
}

install_site() {
  [[ ! -e $site ]] || return 0
  mkdir -p "$(dirname "$site")"
  "$home/current/bin/hpwh-daq" init --config "$site" 2>/dev/null
  sed -i "s|^database = .*|database = \"$data/site.db\"|" "$site"
  chmod 644 "$site"
  echo "Edit $site, run 'hpwh-daq check', then 'sudo systemctl start hpwh-daq'."
}

[[ -n $root ]] || prepare_system
install_program
install_site
install -D -m 644 -t "$root/etc/systemd/system" "$checkout"/deploy/systemd/*.service
if [[ -z $root && -d /run/systemd/system ]]; then
  systemctl daemon-reload
  systemctl enable --quiet hpwh-daq.service
  systemctl try-restart hpwh-daq.service hpwh-daq-web.service
fi
echo "Installed $("$home/current/bin/hpwh-daq" --version)."
