# Sourced by services.sh: a single-node OpenStack Swift with its S3 API.

swift_defaults() { # PORT
  cat <<CONF
[DEFAULT]
bind_ip = 127.0.0.1
bind_port = $1
workers = 0
user = root
swift_dir = $dir
devices = $dir/node
mount_check = false
fallocate_reserve = 0
node_timeout = 60
conn_timeout = 10
log_level = WARNING
CONF
}

launch_swift_node() { # KIND PORT
  swift_defaults "$2" >"$dir/$1.conf"
  cat >>"$dir/$1.conf" <<CONF
[pipeline:main]
pipeline = $1-server
[app:$1-server]
use = egg:swift#$1
CONF

  swift-ring-builder "$dir/$1.builder" create 4 1 1
  swift-ring-builder "$dir/$1.builder" add "r1z1-127.0.0.1:$2/disk" 1
  swift-ring-builder "$dir/$1.builder" rebalance
  launch "$1" "swift-$1-server" "$dir/$1.conf" -v
}

# With one replica, suppressing a node after errors would take Swift down. The
# short S3 pages let a test cross several with few objects.
launch_swift_proxy() { # NAME PORT FILTERS [THEIR_CONFIGURATION]
  swift_defaults "$2" >"$dir/$1.conf"
  cat >>"$dir/$1.conf" <<CONF
[pipeline:main]
pipeline = catch_errors cache listing_formats $3 slo proxy-server
[app:proxy-server]
use = egg:swift#proxy
account_autocreate = true
error_suppression_interval = 0
[filter:catch_errors]
use = egg:swift#catch_errors
[filter:cache]
use = egg:swift#memcache
memcache_servers = 127.0.0.1:$memcached_port
connect_timeout = 10
io_timeout = 10
pool_timeout = 10
[filter:listing_formats]
use = egg:swift#listing_formats
[filter:s3api]
use = egg:swift#s3api
max_bucket_listing = 50
[filter:tempauth]
use = egg:swift#tempauth
user_test_tester = testing .admin
user_test_guest = visiting
[filter:slo]
use = egg:swift#slo
${4-}
CONF

  launch "$1" swift-proxy-server "$dir/$1.conf" -v
}

start_swift() {
  # Swift reads this one setting from /etc, whatever swift_dir says.
  mkdir -p "$dir/node/disk" /etc/swift
  grep -qs '^swift_hash_path_suffix *= *[^ ]' /etc/swift/swift.conf ||
    printf '[swift-hash]\nswift_hash_path_suffix = local\n' >/etc/swift/swift.conf

  pick_port memcached_port # for Keystone's proxy too

  local swift_port account_port container_port object_port
  pick_port swift_port
  pick_port account_port
  pick_port container_port
  pick_port object_port

  launch memcached memcached -u root -l 127.0.0.1 -p "$memcached_port" -U 0
  launch_swift_node account "$account_port"
  launch_swift_node container "$container_port"
  launch_swift_node object "$object_port"
  launch_swift_proxy proxy "$swift_port" 's3api tempauth'

  await memcached "$memcached_port"
  await account "$account_port"
  await container "$container_port"
  await object "$object_port"
  await proxy "$swift_port"

  local url=http://127.0.0.1:$swift_port
  publish FMSRFS_TEST_SWIFT "$url/auth/v1.0" ST_AUTH "$url/auth/v1.0" ST_USER test:tester ST_KEY testing
  publish FMSRFS_TEST_S3 "$url" AWS_ACCESS_KEY_ID test:tester AWS_SECRET_ACCESS_KEY testing
  publish AWS_REGION us-east-1 AWS_SESSION_TOKEN '' OS_CLOUD ''
}
