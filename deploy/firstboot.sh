#!/bin/sh
# Runs once, from the kernel's command line or from Raspberry Pi Imager's script. It leaves the
# work to a service, which is tried at every boot until it succeeds, so a power cut does no harm.
set -eu
boot=/boot/firmware

if [ "${1:-}" = install ]; then
    scratch=$(mktemp -d /var/tmp/pird-XXXXXX)
    trap 'rm -rf "$scratch"' EXIT
    {
        tar -xzf "$boot/pird/kit.tar.gz" -C "$scratch"
        sh "$scratch/pird-kit/pird" install
    } >"$boot/pird/install.log" 2>&1
    rm /etc/systemd/system/multi-user.target.wants/pird-firstboot.service "$boot/pird/kit.tar.gz"
    sync
    exit 0
fi

cat >/etc/systemd/system/pird-firstboot.service <<UNIT
[Unit]
Description=Install PIRD Gateway from the boot partition
RequiresMountsFor=$boot
After=rpi-resize.service resize2fs_once.service systemd-growfs-root.service
ConditionPathExists=$boot/pird/kit.tar.gz

[Service]
Type=exec
ExecStart=/bin/sh $boot/pird/firstboot.sh install
UNIT
mkdir -p /etc/systemd/system/multi-user.target.wants
ln -sf ../pird-firstboot.service /etc/systemd/system/multi-user.target.wants/
sync

# Under Imager's script a reboot follows, and that script clears the command line itself.
if grep -q "systemd.run=$boot/pird/" "$boot/cmdline.txt"; then
    sed -i -e 's| systemd\.run[^ ]*||g' -e 's| systemd\.wants=multi-user\.target||' "$boot/cmdline.txt"
    sync
    systemctl daemon-reload
    systemctl start --no-block pird-firstboot.service
fi
