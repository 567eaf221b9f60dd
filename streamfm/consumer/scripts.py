"""What runs on the Redis server, where each script is atomic.

In each, KEYS[1] is the stream of requests, ARGV[1] the group and ARGV[2] this consumer's name.
"""

#: Lets a script run on a server that has reached its maxmemory. Without it, it is refused whole.
EVEN_IF_FULL = "#!lua flags=allow-oom\n"

#: Makes the stream and the group, unless they exist.
JOIN = f"""{EVEN_IF_FULL}
local made = redis.pcall('XGROUP', 'CREATE', KEYS[1], ARGV[1], '0', 'MKSTREAM')
if made.err and not made.err:find('BUSYGROUP') then return made end
"""

#: Returns the reason why this user cannot serve, if there is one. KEYS[2] is the stream of replies.
OBSTACLE = f"""{EVEN_IF_FULL}
local stream, group, name, denied = KEYS[1], ARGV[1], ARGV[2], {{}}
for _, command in ipairs({{
  {{'TYPE', stream}},
  {{'XACK', stream, group, '0'}},
  {{'XADD', KEYS[2], '*', 'id', ''}},
  {{'XCLAIM', stream, group, name, '0', '0'}},
  {{'XDEL', stream, '0'}},
  {{'XGROUP', 'CREATE', stream, group, '0'}},
  {{'XGROUP', 'DELCONSUMER', stream, group, name}},
  {{'XINFO', 'CONSUMERS', stream, group}},
  {{'XINFO', 'GROUPS', stream}},
  {{'XPENDING', stream, group}},
  {{'XREADGROUP', 'GROUP', group, name, 'STREAMS', stream, '>'}},
  {{'XTRIM', stream, 'MINID', '0'}},
}}) do
  if not redis.acl_check_cmd(unpack(command)) and denied[#denied] ~= command[1] then
    denied[#denied + 1] = command[1]
  end
end
if #denied > 0 then
  return 'this user may not run ' .. table.concat(denied, ', ') .. '; allow that with ACL SETUSER'
end
for _, key in ipairs(KEYS) do
  local kind = redis.call('TYPE', key).ok
  if kind ~= 'stream' and kind ~= 'none' then
    return key .. ' is not a stream; name another key, or delete it'
  end
end
"""

#: Takes about ARGV[4] bytes of requests: those idle for ARGV[3] ms or, if that is empty, new ones.
#: They come back as one string, which the client parses far faster than nested arrays. Each has its
#: number of deliveries, size, number of fields, ID and fields. A request of over ARGV[4] bytes
#: keeps only the fields that address its reply.
TAKE = """
local stream, group, name, idle, most = KEYS[1], ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
local parts, total, taken = {}, 0, 0
local function put(text) parts[#parts + 1] = struct.pack('<I4', #text) .. text end
local function keep(entry, deliveries)
  local size, fields = 0, entry[2]
  for _, text in ipairs(fields) do size = size + #text + 4 end
  if size > most then
    local address = {}
    for i = 1, #fields, 2 do
      if (fields[i] == 'id' or fields[i] == 'reply_to') and #fields[i + 1] <= most then
        address[fields[i]] = fields[i + 1]
      end
    end
    fields = {}
    for key, value in pairs(address) do fields[#fields + 1] = key; fields[#fields + 1] = value end
  end
  parts[#parts + 1] = struct.pack('<I4I4I4', deliveries, math.min(size, most + 1), #fields)
  put(entry[1])
  for _, text in ipairs(fields) do put(text) end
  total, taken = total + math.min(size, 2 * most), taken + 1
end
if idle == '' then
  repeat
    local read = redis.call('XREADGROUP', 'GROUP', group, name, 'COUNT', 8, 'STREAMS', stream, '>')
    for _, entry in ipairs(read and read[1][2] or {}) do keep(entry, 1) end
  until not read or total >= most or taken >= 1000
else
  for _, old in ipairs(redis.call('XPENDING', stream, group, 'IDLE', idle, '-', '+', 1000)) do
    local entry = redis.call('XCLAIM', stream, group, name, 0, old[1])[1]
    if entry then keep(entry, old[4] + 1) else redis.call('XACK', stream, group, old[1]) end
    if total >= most then break end
  end
end
return table.concat(parts)
"""

#: Replies to each request that is still pending, and acknowledges it: so none is answered twice.
#: KEYS[2] is the stream of replies. Five arguments follow for each request: its entry ID, the
#: reply's key, id and JSON, and the JSON that goes to KEYS[2] if that key cannot take it.
_REPLY = """
for i = 3, #ARGV, 5 do
  local entry, key, id, json, refusal = unpack(ARGV, i, i + 4)
  if #redis.call('XPENDING', KEYS[1], ARGV[1], entry, entry, 1) > 0 then
    if type(redis.pcall('XADD', key, '*', 'id', id, 'json', json)) == 'table' then
      redis.call('XADD', KEYS[2], '*', 'id', id, 'json', refusal ~= '' and refusal or json)
    end
    redis.call('XACK', KEYS[1], ARGV[1], entry)
  end
end
"""
REPLY, REPLY_EVEN_IF_FULL = "#!lua\n" + _REPLY, EVEN_IF_FULL + _REPLY

#: Trims the requests that every group has acknowledged, and forgets consumers long gone.
TIDY = """
local function named(list)
  local fields = {}
  for i = 1, #list, 2 do fields[list[i]] = list[i + 1] end
  return fields
end
local function padded(id)
  local time, sequence = id:match('(%d+)-(%d+)')
  return ('0'):rep(20 - #time) .. time .. ('0'):rep(20 - #sequence) .. sequence
end
local oldest, answered
for _, list in ipairs(redis.call('XINFO', 'GROUPS', KEYS[1])) do
  local group = named(list)
  local pending = redis.call('XPENDING', KEYS[1], group.name, '-', '+', 1)[1]
  local id = pending and pending[1] or group['last-delivered-id']
  if not oldest or padded(id) < padded(oldest) then oldest, answered = id, true end
  if id == oldest and pending then answered = false end
end
if oldest then
  redis.call('XTRIM', KEYS[1], 'MINID', oldest)
  if answered then redis.call('XDEL', KEYS[1], oldest) end
end
for _, list in ipairs(redis.call('XINFO', 'CONSUMERS', KEYS[1], ARGV[1])) do
  local consumer = named(list)
  if consumer.pending == 0 and consumer.idle > 3600000 then
    redis.call('XGROUP', 'DELCONSUMER', KEYS[1], ARGV[1], consumer.name)
  end
end
"""
