# Sourced by run, tests/run and .ci/run, which set $root to the checkout.
# `use_environment GROUP...` installs each envs/GROUP.txt into .venv if need be, and puts .venv first on the PATH.

is_installed() {
    local stamps="$root/.venv/installed" group
    [[ -x "$root/.venv/bin/python" && -f "$stamps/root" && "$(<"$stamps/root")" == "$root" ]] || return 1
    for group in "$@"; do
        [[ -f "$stamps/$group.txt" && "$(<"$stamps/$group.txt")" == "$(<"$root/envs/$group.txt")" ]] || return 1
    done
}

# Prints the interpreter's real path: one inside .venv would be gone once .venv is rebuilt.
find_python() {
    local name names=(python3 python3.13 python3.12 python3.11 python3.14 python)
    local probe='import ensurepip, os, sys; sys.version_info >= (3, 11) or sys.exit(1)
print(os.path.realpath(sys._base_executable))'
    [[ -z "${CMBMASTER_PYTHON:-}" ]] || names=("$CMBMASTER_PYTHON")
    for name in "${names[@]}"; do
        "$name" -c "$probe" 2>/dev/null && return
    done
    echo "Error: cmbmaster needs Python 3.11 or later with its venv module (on Debian and Ubuntu, the package" \
        "python3-venv). Tried: ${names[*]}. Install one, or set CMBMASTER_PYTHON to its path." >&2
    return 1
}

use_environment() {
    local python
    if ! is_installed "$@"; then
        python=$(find_python) || exit
        "$python" -I "$root/envs/install.py" "$@" || exit
    fi
    export VIRTUAL_ENV="$root/.venv" PATH="$root/.venv/bin:$PATH"
}
