#!/bin/sh
# Gives a Pluto the name and the address of its role. Run it on the host, and then eject the unit's drive:
#     sh set-role.sh relay /media/$USER/PlutoSDR/config.txt
# It edits the unit's own config.txt. The unit stores every value in that file, and erases one that is missing
# or blank, so a file copied over it would cost the unit its xo_correction.
set -eu
role=${1:-} config=${2:-}
case $role in
source) subnet=21 ;;
relay) subnet=22 ;;
destination) subnet=23 ;;
destination[2-8]) subnet=$((22 + ${role#destination})) ;;
*)
    echo "usage: sh set-role.sh source|relay|destination|destination2... PATH/config.txt" >&2
    exit 2
    ;;
esac
for key in hostname ipaddr ipaddr_host netmask reset; do
    grep -qs "^$key *=" "$config" || {
        echo "set-role.sh: '$config' has no $key; name the config.txt on the Pluto's USB drive" >&2
        exit 2
    }
done

cr=$(printf '\r')
edited=$(sed \
    -e "s/^hostname *=[^$cr]*/hostname = fdaf-$role/" \
    -e "s/^ipaddr *=[^$cr]*/ipaddr = 192.168.$subnet.1/" \
    -e "s/^ipaddr_host *=[^$cr]*/ipaddr_host = 192.168.$subnet.10/" \
    -e "s/^netmask *=[^$cr]*/netmask = 255.255.255.0/" \
    -e "s/^reset *=[^$cr]*/reset = 1/" "$config")
printf '%s\n' "$edited" >"$config"
echo "Eject the drive. The unit restarts as fdaf-$role, at ip:192.168.$subnet.1"
