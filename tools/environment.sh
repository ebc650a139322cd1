# Sourced by the other tools. `prepare_environment run|development` installs what is missing and sets $python.

root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
python="$root/.venv/bin/python"

# Each line: a Debian package, and a command that succeeds if what it provides is there.
run_needs='
python3-venv|python3 -c "import ensurepip, venv"
python3-dev|python3 -c "import os, sysconfig; assert os.path.exists(sysconfig.get_path(\"include\") + \"/Python.h\")"
gcc|command -v cc
libc6-dev|echo "#include <stdio.h>" | cc -E -
pkg-config|command -v pkg-config
libfuse3-dev|pkg-config --exists fuse3
fuse3|command -v fusermount3
libzstd1|ldconfig -p | grep libzstd.so.1
liblz4-1|ldconfig -p | grep liblz4.so.1
libssl3|ldconfig -p | grep libcrypto.so
libxxhash0|ldconfig -p | grep libxxhash.so.0'
development_needs='
git|command -v git
fio|command -v fio
qemu-utils|command -v qemu-img
qemu-system-common|command -v qemu-storage-daemon
e2fsprogs|command -v e2fsck
xfsprogs|command -v xfs_repair
btrfs-progs|command -v btrfs
nbdkit|command -v nbdkit
nbdkit-plugin-dev|echo "#include <nbdkit-plugin.h>" | cc -E -
libnbd-bin|command -v nbdfuse
gnutls-bin|command -v certtool
iproute2|command -v ip
libvirt-clients|command -v virt-xml-validate
libxml2-utils|command -v xmllint
tgt|command -v tgtd
openssh-client|command -v ssh
openssh-server|command -v sshd
qemu-block-extra|ls /usr/lib*/qemu*/block-iscsi.so || ls /usr/lib/*/qemu/block-iscsi.so
systemd|command -v systemd-analyze'
# The S3 servers that the tests and benchmarks start. Debian has neither.
s3_servers=(minio-server=2025.01.20.14.49.07 seaweedfs=4.18)

install_system_packages() {
    local package probe missing=() as_root=()
    while IFS='|' read -r package probe; do
        [ -z "$package" ] || PATH="$PATH:/usr/sbin:/sbin" bash -c "$probe" >/dev/null 2>&1 || missing+=("$package")
    done <<<"$1"
    [ ${#missing[@]} -gt 0 ] || return 0
    if ! command -v apt-get >/dev/null; then
        echo "lsfs needs what these Debian packages provide; install your system's equivalents: ${missing[*]}" >&2
        exit 1
    fi
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    echo "Installing with apt: ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq >&2
    local install=(env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}")
    local services=()
    [[ " ${missing[*]} " != *" tgt "* ]] || services+=(tgt)
    [[ " ${missing[*]} " != *" openssh-server "* ]] || services+=(ssh)
    "${as_root[@]}" bash -c "$(declare -f without_services)"'; without_services "$@"' - "${services[*]}" "${install[@]}" >&2
}

# Takes the names of services, and a command that installs them. Their packages would leave a server listening on
# every address, now and after each boot. The tests start their own, on loopback or on a pipe.
without_services() {
    local code=0 PATH="$PATH:/usr/sbin:/sbin" services="$1" service unit units=()
    shift
    for service in $services; do units+=("$service.service" "$service.socket"); done
    for unit in "${units[@]}"; do
        [ ! -d /run/systemd/system ] || systemctl mask --runtime --quiet "$unit"
    done
    "$@" || code=$?
    for unit in "${units[@]}"; do
        [ ! -d /run/systemd/system ] || systemctl unmask --runtime --quiet "$unit"
        systemctl disable --quiet "$unit" 2>/dev/null || true
    done
    for service in $services; do
        if [ -e "/etc/init.d/$service" ]; then
            invoke-rc.d --quiet "$service" stop || true
            update-rc.d "$service" disable
        fi
    done
    return "$code"
}

# Runs a step unless the files that it depends on are as they were when it last succeeded.
when_changed() {
    local stamp="$root/.venv/$1.stamp" step="$1" digest
    shift
    digest="$( (echo "$root"; cat "$@") | sha256sum)"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$digest" ]; then
        "$step" >&2 </dev/null
        echo "$digest" >"$stamp"
    fi
}

build_lsfs() {
    echo "Building lsfs in $root/.venv (a minute or two, once)"
    "$python" -m pip install --quiet --disable-pip-version-check -c "$root/requirements-dev.txt" -e "$root"
}

install_development_tools() {
    "$python" -m pip install --quiet --disable-pip-version-check -r "$root/requirements-dev.txt"
}

install_s3_servers() {
    echo "Installing from conda-forge: ${s3_servers[*]}"
    rm -rf "$root/.venv/s3"
    micromamba create --yes --quiet --root-prefix "$root/.venv/micromamba" --prefix "$root/.venv/s3" \
        --override-channels --channel conda-forge "${s3_servers[@]}"
    rm -rf "$root/.venv/micromamba"
}

prepare_s3_servers() {
    export PATH="$root/.venv/s3/bin:$PATH"
    if command -v micromamba >/dev/null; then
        when_changed install_s3_servers <(echo "${s3_servers[@]}")
    elif ! command -v minio >/dev/null || ! command -v weed >/dev/null; then
        echo "micromamba is missing, so MinIO and SeaweedFS are not installed, and tests that need them skip" >&2
    fi
}

prepare_environment() {
    local sources=("$root"/{pyproject.toml,setup.py,requirements-dev.txt} "$root"/engine/*/*.{pyx,pxd,h}
        "$root"/lsfs/fuse/*.{pyx,pxd} "$root"/lsfs/export/*.{c,h})
    if [ "$1" = development ]; then
        install_system_packages "$run_needs$development_needs" </dev/null
        export PYTHONPATH="$root" PATH="$root/.venv/bin:$PATH:/usr/sbin:/sbin"
    elif [ ! -e "$root/.venv/build_lsfs.stamp" ]; then
        install_system_packages "$run_needs" </dev/null
    fi
    if [ ! -x "$python" ]; then
        if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "lsfs needs Python 3.11 or later, and python3 is $(python3 --version)" >&2
            exit 1
        fi
        python3 -m venv "$root/.venv"
    fi
    when_changed build_lsfs "${sources[@]}"
    if [ "$1" = development ]; then
        when_changed install_development_tools "$root/requirements-dev.txt"
        prepare_s3_servers
    fi
}
