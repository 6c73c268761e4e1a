#!/bin/sh
# Mutes a Pluto whose node has given no sign of life for 3 s. It runs on the unit, so it needs neither host nor link.
# NO UNIT HAS RUN IT. It has run only under BusyBox, against a model of the unit's files. To install it:
#     ssh root@ADDRESS 'cat > /mnt/jffs2/dead-mans-switch.sh' < dead-mans-switch.sh
#     ssh root@ADDRESS sh /mnt/jffs2/dead-mans-switch.sh install
# Then run `testbed doctor`, and try it: pull the data cable during a run, and watch a spectrum analyser.
#
# While it transmits, a node writes a new number into a scratch register of the FPGA every 0.4 s, and 0 once it has
# muted. Other programs write nothing there, and are left alone. But the switch also mutes the unit when it boots,
# so they must turn the transmit oscillator on:  iio_attr -u URI -o -c ad9361-phy altvoltage1 powerdown 0
root=${PLUTO_ROOT:-}
home=$root/mnt/jffs2
SIGN_OF_LIFE=0x79020008 # in the receive core
CLOCK=0x79024008        # in the transmit core; the doctor sees this one change
PATIENCE=280            # hundredths of a second; seeing the last sign and acting take a turn of the loop each

mute() {
    for device in "$root"/sys/bus/iio/devices/iio:device*; do
        [ "$(cat "$device/name")" = ad9361-phy ] || continue
        for gain in "$device"/out_voltage[01]_hardwaregain; do
            echo -89.75 >"$gain"
        done
        echo 1 >"$device/out_altvoltage1_TX_LO_powerdown" && return 0
    done
    return 1
}

watch() {
    mute
    last=0 since=0
    while :; do
        # The uptime, unlike the date, never jumps. The 1 keeps a fraction such as 08 from being read as octal.
        read -r uptime _ <"$root/proc/uptime"
        now=$((${uptime%.*} * 100 + 1${uptime#*.} - 100))
        devmem $CLOCK 32 $((now % 1000000000 + 1))
        sign=$(($(devmem $SIGN_OF_LIFE 32)))
        if [ $sign != $last ]; then
            last=$sign since=$now
        elif [ $sign != 0 ] && [ $((now - since)) -ge $PATIENCE ]; then
            mute && devmem $SIGN_OF_LIFE 32 0
        fi
        usleep 100000
    done
}

install() {
    grep -q ' /mnt/jffs2 ' "$root/proc/mounts" || {
        echo "/mnt/jffs2 is not mounted, so this would be gone after a restart." >&2
        echo "Run device_format_jffs2 on the unit, which erases that partition, and copy this file again." >&2
        exit 1
    }
    # The unit reads autorun.sh into its boot script, which must not be kept waiting.
    start="setsid sh $home/dead-mans-switch.sh watch </dev/null >/dev/null 2>&1 &"
    grep -qsF "$start" "$home/autorun.sh" || printf '\n%s\n' "$start" >>"$home/autorun.sh"
    echo "Installed. The unit restarts, and runs the switch from then on."
    reboot
}

case ${1:-} in
watch) watch ;;
install) install ;;
*)
    echo "usage, on the Pluto: sh /mnt/jffs2/dead-mans-switch.sh install" >&2
    exit 2
    ;;
esac
