# Stands in for netifd: a logical interface is up while a file of its name holds its device.
network_get_device() { [ -e "/tmp/up-$2" ] && read -r "$1" <"/tmp/up-$2"; }
