# Sourced by services.sh: a Keystone on SQLite, whose catalog names a second proxy
# of our Swift. The first stays fast, as it asks Keystone about no token.

readonly keystone_password=keystone-testing

# The library package has all of Keystone, without setting up a system service.
keystone_manage() {
  /usr/bin/python3 -c 'from keystone.cmd.manage import main; main()' --config-file "$dir/keystone.conf" "$@"
}

keystone_filters() {
  cat <<CONF
[filter:authtoken]
paste.filter_factory = keystonemiddleware.auth_token:filter_factory
www_authenticate_uri = $keystone_url
auth_url = $keystone_url
auth_type = password
interface = public
username = admin
password = $keystone_password
project_name = admin
user_domain_id = default
project_domain_id = default
delay_auth_decision = true
cache = swift.cache
[filter:keystoneauth]
use = egg:swift#keystoneauth
reseller_prefix = KEY_
operator_roles = admin
CONF
}

start_keystone() {
  local port swift_port owner=(--keystone-user root --keystone-group root)
  pick_port port
  pick_port swift_port
  keystone_url=http://127.0.0.1:$port/v3

  cat >"$dir/keystone.conf" <<CONF
[database]
connection = sqlite:///$dir/keystone.db
[identity]
password_hash_rounds = 4
[fernet_tokens]
key_repository = $dir/fernet
[fernet_receipts]
key_repository = $dir/fernet
[credential]
key_repository = $dir/fernet
CONF

  mkdir -m 700 "$dir/fernet"
  keystone_manage db_sync
  keystone_manage fernet_setup "${owner[@]}"
  keystone_manage bootstrap --bootstrap-password "$keystone_password" \
    --bootstrap-region-id one --bootstrap-public-url "$keystone_url"

  OS_KEYSTONE_CONFIG_DIR=$dir launch keystone /usr/bin/python3 "$scripts/lib/run_keystone.py" serve "$port"
  launch_swift_proxy keystone-proxy "$swift_port" 'authtoken keystoneauth' "$(keystone_filters)"
  await keystone "$port"
  await keystone-proxy "$swift_port"

  local credential
  credential=$(/usr/bin/python3 "$scripts/lib/run_keystone.py" populate \
    "$keystone_url" "$keystone_password" "http://127.0.0.1:$swift_port")

  publish FMSRFS_TEST_KEYSTONE "$keystone_url" FMSRFS_TEST_KEYSTONE_PASSWORD "$keystone_password"
  publish FMSRFS_TEST_KEYSTONE_CREDENTIAL "$credential"
}
