#!/bin/bash
# Builds an emulated arm64 Debian 12 machine in the current folder: vmlinuz, initrd and base.img.
# It has systemd and Python, but none of the gateway's dependencies: a kit has to bring those.
# Run as root, on Debian, with qemu-system-arm, mmdebstrap, cpio, kmod and e2fsprogs installed.
set -euo pipefail
rm -rf root kernel initramfs apt

packages=mawk,systemd,systemd-sysv,udev,dbus,kmod,iproute2,can-utils,python3,libstdc++6
packages+=,openssh-client,procps,busybox-static,sudo
sources=/etc/apt/sources.list.d/debian.sources
# shellcheck disable=SC2016  # mmdebstrap expands $1
mmdebstrap --mode=root --variant=extract --arch=arm64 --skip=check/qemu \
    --setup-hook='for d in bin sbin lib; do mkdir -p "$1/usr/$d"; ln -s usr/$d "$1/$d"; done' \
    --include='?essential' --include="$packages" bookworm root "$sources"

# The kernel, through a private apt state, so that the host's architectures stay as they are.
mkdir -p apt/lists/partial apt/cache
touch apt/status
apt=(-o APT::Architecture=arm64 -o APT::Architectures=arm64 -o "Dir::State::lists=$PWD/apt/lists"
    -o "Dir::State::status=$PWD/apt/status" -o "Dir::Cache=$PWD/apt/cache")
apt-get -qq "${apt[@]}" update
package=$(apt-cache "${apt[@]}" depends linux-image-arm64 | awk '/Depends/ {print $2}')
version=${package#linux-image-}
(cd apt && apt-get -qq "${apt[@]}" download "$package")
dpkg-deb -x apt/"$package"_*.deb kernel
cp "kernel/boot/vmlinuz-$version" vmlinuz
cp -a kernel/lib/modules root/usr/lib/
depmod -b root "$version"

# The disk and the shared folder need modules before there is a root to load them from.
mkdir -p initramfs/{bin,dev,new,modules}
cp root/bin/busybox initramfs/bin/
modprobe -d root -S "$version" -a --show-depends \
    virtio_pci virtio_blk crc32c_generic ext4 9p 9pnet_virtio |
    awk '$1 == "insmod" && !seen[$2]++ {print $2}' | while read -r module; do
    cp "$module" initramfs/modules/
    basename "$module" >>initramfs/modules/order
done
cat >initramfs/init <<'INIT'
#!/bin/busybox sh
b=/bin/busybox
$b mount -t devtmpfs dev /dev
for module in $($b cat /modules/order); do $b insmod "/modules/$module"; done
$b mount -t ext4 /dev/vda /new
$b mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000 host /new/host
[ -e /new/host/read-only ] && $b mount -o remount,ro /dev/vda /new
$b mount --move /dev /new/dev
exec $b switch_root /new /sbin/init
INIT
chmod +x initramfs/init
(cd initramfs && find . | cpio --quiet -o -H newc) >initrd

# What the packages' scripts, which cannot run on this host, would have done.
cp root/usr/share/base-passwd/passwd.master root/etc/passwd
cp root/usr/share/base-passwd/group.master root/etc/group
cp root/usr/share/libc-bin/nsswitch.conf root/etc/
ln -s mawk root/usr/bin/awk
echo guest >root/etc/hostname
printf '%s required pam_%s.so\n' auth deny account permit session permit >root/etc/pam.d/sudo
cp root/etc/pam.d/sudo root/etc/pam.d/other
echo '127.0.0.1 localhost guest' >root/etc/hosts
: >root/etc/machine-id
if command -v python3.11 >/dev/null; then
    python3.11 -m compileall -q -s root -p / root/usr/lib/python3.11
fi

units=root/etc/systemd/system
mkdir -p root/host root/boot/firmware "$units/multi-user.target.wants"
# As on a desktop card: the default target is a link in /etc, and systemd mounts the boot partition.
ln -s /lib/systemd/system/graphical.target "$units/default.target"
echo '/host/boot /boot/firmware none bind 0 0' >root/etc/fstab
mkdir -p root/etc/udev/rules.d
echo 'KERNEL=="ttyS0", SYMLINK+="serial0"' >root/etc/udev/rules.d/99-serial0.rules # a Pi's name
for unit in serial-getty@ttyAMA0 getty-static systemd-logind systemd-binfmt e2scrub_reap; do
    ln -s /dev/null "$units/$unit.service"
done
cat >"$units/job.service" <<'UNIT'
[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff

[Service]
Type=oneshot
WorkingDirectory=/host
ExecStart=/bin/sh -c 'python3 -B -u job.py >>job.log 2>&1'
UNIT
ln -s ../job.service "$units/multi-user.target.wants/"
mke2fs -q -F -t ext4 -d root base.img.partial 3G
mv base.img.partial base.img
cp "$0" built-by.sh # so that a change to this script builds the image again
rm -rf root kernel initramfs apt
