#!/bin/sh
# Runs once, from the kernel's command line or from Raspberry Pi Imager's script. It leaves the
# work to a service, which is tried at every boot until it succeeds, so a power cut does no harm.
set -eu
root=${PIRD_ROOT:-} # like DESTDIR: another one is for tests
boot=/boot/firmware
card=$root$boot
units=$root/etc/systemd/system

if [ "${1:-}" = install ]; then
    exec >"$card/pird/install.log" 2>&1
    scratch=$(mktemp -d "$root/var/tmp/pird-XXXXXX")
    trap 'rm -rf "$scratch"' EXIT
    set --
    if grep -qsx -e --allow-weakening "$card/pird/flags"; then set -- --allow-weakening; fi
    tar -xzf "$card/pird/kit.tar.gz" -C "$scratch"
    sh "$scratch/pird-kit/pird" install "$@"
    rm -f "$card/pird/kit.tar.gz" "$card/pird/flags"
    rm -f "$units/multi-user.target.wants/pird-firstboot.service" "$units/pird-firstboot.service"
    sync
    exit 0
fi

if [ -e "$card/pird/kit.tar.gz" ]; then
    mkdir -p "$units/multi-user.target.wants"
    cat >"$units/pird-firstboot.service" <<UNIT
[Unit]
Description=Install PIRD Gateway from the boot partition
RequiresMountsFor=$boot
After=rpi-resize.service resize2fs_once.service systemd-growfs-root.service
ConditionPathExists=$boot/pird/kit.tar.gz

[Service]
Type=exec
ExecStart=/bin/sh $boot/pird/firstboot.sh install
UNIT
    ln -sf ../pird-firstboot.service "$units/multi-user.target.wants/"
    sync
fi

# Under Imager's script a reboot follows, and that script clears the command line itself.
hook="systemd.run=$boot/pird/firstboot.sh"
if grep -qF "$hook" "$card/cmdline.txt"; then
    # Each word once, and only from behind the hook: the user may have one like it.
    set --
    for word in systemd.run_success_action=none systemd.run_failure_action=none \
        systemd.wants=multi-user.target systemd.wants=kernel-command-line.service; do
        set -- "$@" -e "s#($hook.*) $word([[:space:]]|\$)#\\1\\2#"
    done
    sed -E "$@" -e "s# ?$hook##" "$card/cmdline.txt" >"$card/pird/cmdline.new"
    sync
    mv "$card/pird/cmdline.new" "$card/cmdline.txt"
    sync
    if [ -e "$card/pird/kit.tar.gz" ]; then
        systemctl daemon-reload
        systemctl start --no-block pird-firstboot.service
    fi
fi
