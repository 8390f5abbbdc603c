# Sourced by the scripts that need Debian packages.

# install_packages PACKAGE... installs those that are missing.
install_packages() {
  local package missing=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0

  if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
    echo "installing ${missing[*]} needs root on Debian; plain 'go test ./...' needs neither" >&2
    return 1
  fi

  echo "installing ${missing[*]}" >&2
  local output
  if ! output=$(apt_install_quietly "${missing[@]}" 2>&1); then
    echo "$output" >&2
    return 1
  fi
}

# Debian starts a server when it is installed, and on every address. A policy
# file forbids that for the time being, unless the machine has its own.
apt_install_quietly() (
  policy=/usr/sbin/policy-rc.d
  if [[ ! -e $policy ]]; then
    trap 'rm -f "$policy"' EXIT
    printf '#!/bin/sh\nexit 101\n' >"$policy"
    chmod +x "$policy"
  fi

  export DEBIAN_FRONTEND=noninteractive
  apt-get update -qq &&
    apt-get -o DPkg::Lock::Timeout=300 install -y -qq --no-install-recommends "$@"
)
