# Sourced by services.sh, which sets $dir: ports, and processes that it can find again.

# Ports come from below the range that the kernel gives to outgoing connections.
readonly first_port=20000 port_count=12000
ports_taken=' '

listening() { # PORT
  (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null
}

# pick_port VARIABLE sets it to a free port.
pick_port() {
  local candidate
  while candidate=$((first_port + RANDOM % port_count)); do
    [[ $ports_taken == *" $candidate "* ]] || listening "$candidate" || break
  done
  ports_taken+="$candidate "
  printf -v "$1" %s "$candidate"
}

launch() { # NAME COMMAND...
  local name=$1
  shift
  (cd "$dir" && exec setsid "$@") </dev/null >"$dir/$name.log" 2>&1 4>&- &
  echo $! >"$dir/$name.pid"
}

await() { # NAME PORT
  local deadline=$((SECONDS + 120))
  until listening "$2"; do
    if ((SECONDS > deadline)) || ! kill -0 "$(<"$dir/$1.pid")" 2>/dev/null; then
      echo "$1 did not start:" >&2
      tail -n 20 "$dir/$1.log" >&2
      return 1
    fi
    sleep 0.1
  done
}

stop_launched() {
  local file pid
  for file in "$dir"/*.pid; do
    [[ -f $file ]] || continue
    pid=$(<"$file")

    # The id may have been reused since. Ours writes to our log, or works in our directory.
    if [[ /proc/$pid/fd/2 -ef ${file%.pid}.log || /proc/$pid/cwd -ef $dir ]]; then
      kill -KILL -- "-$pid" || true
    fi
    rm "$file"
  done
}
