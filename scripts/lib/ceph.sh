# Sourced by services.sh: Ceph's gateway, a second S3 and Swift. Unlike the first it has
# versions, Object Lock and quotas. Its data is kept in memory.

configure_ceph() { # CLUSTER_ID MONITOR_PORT GATEWAY_PORT
  cat >"$CEPH_CONF" <<CONF
[global]
fsid = $1
mon host = v2:127.0.0.1:$2
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
mon data = $dir/ceph/mon
osd data = $dir/ceph/osd
run dir = $dir/ceph
crash dir = $dir/ceph
admin socket =
log file = $dir/ceph/\$name.log
mon cluster log file = $dir/ceph/cluster.log
mon data avail crit = 1
paxos propose interval = 0.05
osd objectstore = memstore
memstore device bytes = 4294967296
osd pool default size = 1
osd pool default pg num = 4
osd pool default pgp num = 4
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
osd class update on start = false
rgw frontends = beast endpoint=127.0.0.1:$3
rgw data = $dir/ceph
rgw thread pool size = 64
CONF
}

start_ceph() {
  local monitor gateway cluster osd
  local -x CEPH_CONF=$dir/ceph/ceph.conf
  pick_port monitor
  pick_port gateway
  cluster=$(</proc/sys/kernel/random/uuid) osd=$(</proc/sys/kernel/random/uuid)

  mkdir -p "$dir"/ceph/{mon,osd}
  configure_ceph "$cluster" "$monitor" "$gateway"

  monmaptool --create --fsid "$cluster" --addv a "[v2:127.0.0.1:$monitor]" "$dir/ceph/monmap"
  ceph-mon -i a --mkfs --monmap "$dir/ceph/monmap"
  launch ceph-mon ceph-mon -f -i a
  await ceph-mon "$monitor"

  ceph osd new "$osd"
  ceph-osd -i 0 --mkfs --osd-uuid "$osd"
  launch ceph-osd ceph-osd -f -i 0

  radosgw-admin user create --uid test --display-name test --access-key ceph --secret testing --max-buckets 0
  radosgw-admin subuser create --uid test --subuser test:tester --key-type swift --secret testing --access full
  launch radosgw radosgw -f -n client.admin
  await radosgw "$gateway"

  publish FMSRFS_TEST_CEPH "http://127.0.0.1:$gateway" FMSRFS_TEST_CEPH_CONF "$CEPH_CONF" \
    CEPH_AWS_ACCESS_KEY_ID ceph CEPH_AWS_SECRET_ACCESS_KEY testing \
    CEPH_ST_AUTH "http://127.0.0.1:$gateway/auth/1.0" CEPH_ST_USER test:tester CEPH_ST_KEY testing
}
