# Sourced by services.sh: an OpenSSH server that admits one new key, to SFTP alone.

start_openssh() {
  local port
  pick_port port

  mkdir -p /run/sshd
  ssh-keygen -q -t ed25519 -N '' -f "$dir/host_key"
  ssh-keygen -q -t ed25519 -N '' -f "$dir/client_key"
  echo "[127.0.0.1]:$port $(<"$dir/host_key.pub")" >"$dir/known_hosts"

  cat >"$dir/sshd_config" <<CONF
ListenAddress 127.0.0.1:$port
HostKey "$dir/host_key"
AuthorizedKeysFile "$dir/client_key.pub"
AuthenticationMethods publickey
PermitRootLogin prohibit-password
StrictModes no
UsePAM no
PidFile none
MaxStartups 100
DisableForwarding yes
Subsystem sftp internal-sftp
ForceCommand internal-sftp
CONF

  cat >"$dir/ssh_config" <<CONF
IdentityFile "$dir/client_key"
IdentitiesOnly yes
IdentityAgent none
UserKnownHostsFile "$dir/known_hosts"
GlobalKnownHostsFile none
CONF

  launch sshd /usr/sbin/sshd -D -e -f "$dir/sshd_config"
  await sshd "$port"

  publish FMSRFS_TEST_SFTP "sftp://root@127.0.0.1:$port" SFTP_SSH_CONFIG "$dir/ssh_config"
}
