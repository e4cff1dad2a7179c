/**
 * The Lua scripts, and so the stored format, which docs/redis-locks.md describes.
 *
 * A lock is one string. Its first line is the holder, and each further line is a waiter. With the queue in the
 * lock's own key, nothing can take the key ahead of a waiter, and a cluster has no second key to place.
 *
 * KEYS[1] is the lock and ARGV[1] an owner's id. ioredis sends a command again if its reply was lost, so each
 * script is safe to run twice. Options are in capitals, since ioredis-mock knows no others.
 */

export const CHANNEL_PREFIX = 'lock-waiter:';
/** In place of a channel's id, for a waiter that polls. */
export const NO_CHANNEL = '-';

const VALUE = `(redis.call('GET',KEYS[1]) or '')`;

/** ARGV[2] is the TTL. Gives Redis's time, or 0 if the key is busy. */
export const TRY = `if redis.call('SET',KEYS[1],ARGV[1],'NX','PX',ARGV[2]) or ${VALUE}:sub(1,36)==ARGV[1] then return redis.call('TIME') end return 0`;

/**
 * ARGV[2] is the TTL, and ARGV[3] the holder's name, which it adds if it is missing. Gives 0 if the key is another's.
 * `PEXPIRE` goes first, since a Redis that is out of memory lets a script go on writing only once it has written.
 */
export const RENEW = `local value = ${VALUE}
if value:sub(1, 36) ~= ARGV[1] then return 0 end
redis.call('PEXPIRE', KEYS[1], ARGV[2])
if value:sub(37, 37) ~= ' ' then redis.call('SET', KEYS[1], ARGV[1] .. ' ' .. ARGV[3] .. value:sub(37), 'PX', ARGV[2]) end
return 1`;

/** Gives 1 if it freed the key, and 0 if `LEAVE` is needed. Redis hashes a script's text at each call, so this is short. */
export const FREE = String.raw`if ${VALUE}:match('^(%S+)[^\n]*$')==ARGV[1] then return redis.call('DEL',KEYS[1]) end return 0`;

export const READ_HOLDER = String.raw`return ${VALUE}:sub(1,300):match('[^\n]*')`;

/** ARGV[1] is a channel. It fails unless this user may do all that waking a waiter needs. */
export const PROBE = `redis.call('PUBSUB','NUMSUB',ARGV[1]) return redis.call('PUBLISH',ARGV[1],'')`;

/**
 * Only a holder whose id is a UUID of version 8 expects waiters in its value. Any other would lose its lock.
 * The first line lets a script write after `TIME` before Redis 5.
 */
const QUEUE = String.raw`
if redis.replicate_commands then redis.replicate_commands() end
local key, id = KEYS[1], ARGV[1]
local value = redis.call('GET', key)
local holder = value and value:sub(1, 36)
local hasQueue = value and holder:find('^%x+%-%x+%-8%x+%-%x+%-%x+$') and #holder == 36
local function split(text)
  local lines = {}
  for line in text:gmatch('[^\n]+') do lines[#lines + 1] = line end
  return lines
end
local waiters = split(hasQueue and value or '')
local holderLine = table.remove(waiters, 1)
local function placeOf(owner)
  for place, line in ipairs(waiters) do if line:sub(1, 36) == owner then return place end end
end
local function save(firstLine, ttl)
  local queue = #waiters > 0 and '\n' .. table.concat(waiters, '\n') or ''
  redis.call('SET', key, firstLine .. queue, 'PX', ttl or math.max(1, redis.call('PTTL', key)))
end
local function clock()
  local time = redis.call('TIME')
  return time[1] * 1e3 + math.floor(time[2] / 1000), time
end`;

const WAKE = `
local function wake(line, grant)
  local owner, channel = line:match('(%S+) (%S+)')
  if channel ~= '${NO_CHANNEL}' then redis.pcall('PUBLISH', '${CHANNEL_PREFIX}' .. channel, owner .. (grant or '')) end
end`;

/**
 * A waiter that listens gets the key, and one that has stopped listening is passed over. If Redis can't tell, the key
 * is reserved until the waiter's place goes stale, and the waiter claims it. That is so for a waiter that polls, and on
 * a cluster (ARGV[2]), where a node sees only its own subscribers.
 */
const HAND_OVER = `${WAKE}
local function handOver()
  while #waiters > 0 do
    local line, now, time = table.remove(waiters, 1), clock()
    local owner, channel, ttl, sentAt, staleAt, name = line:match('(%S+) (%S+) (%d+) (%d+) (%d+) (%S+)')
    if owner and tonumber(staleAt) > now then
      local listeners = channel ~= '${NO_CHANNEL}' and redis.pcall('PUBSUB', 'NUMSUB', '${CHANNEL_PREFIX}' .. channel)[2]
      if listeners and listeners > 0 then
        save(owner .. ' ' .. name, ttl)
        return wake(line, ' ' .. sentAt .. ' ' .. time[1] .. ' ' .. time[2])
      elseif not listeners or ARGV[2] == 'true' then
        save(owner .. ' ' .. name, staleAt - now)
        return wake(line)
      end
    end
    if owner then wake(line) end
  end
end`;

/**
 * Takes the key, or takes or keeps a place in its queue. ARGV[2] is the TTL, ARGV[3] the waiter's channel, ARGV[4]
 * its own clock, ARGV[5] how long its place lasts, and ARGV[6] its name. Without the right to `PTTL`, it can only find
 * the key busy.
 */
export const CHECK = `${QUEUE}
local now, time = clock()
if not value or holder == id then
  save(id .. ' ' .. ARGV[6], ARGV[2])
  return {value and 'claimed' or 'taken', time[1], time[2]}
end
local ttl = hasQueue and redis.pcall('PTTL', key)
if type(ttl) ~= 'number' or ttl < 0 then return {'busy'} end
local place = placeOf(id) or #waiters + 1
waiters[place] = table.concat({id, ARGV[3], ARGV[2], ARGV[4], string.format('%.0f', now + ARGV[5]), ARGV[6]}, ' ')
save(holderLine)
return {'queued', ttl, place}`;

/**
 * Gives up the key, which passes to the first waiter, or else a place in the queue. Gives 1 if it held the key.
 * From the time ARGV[3] on, it leaves the key free instead, and gives the queue in an array.
 * It deletes first, for a Redis that is out of memory.
 */
export const LEAVE = String.raw`${QUEUE}${HAND_OVER}
if holder == id then
  redis.call('DEL', key)
  if clock() >= tonumber(ARGV[3]) then return {table.concat(waiters, '\n')} end
  handOver()
  return 1
end
local place = placeOf(id)
if place then
  table.remove(waiters, place)
  save(holderLine)
end
return 0`;

/** Has the key expire in ARGV[2] ms, and wakes the waiters to look at the new time. Gives 1 if it held the key. */
export const EXPIRE = `${QUEUE}${WAKE}
if holder ~= id then return 0 end
redis.call('PEXPIRE', key, ARGV[2])
for _, line in ipairs(waiters) do wake(line) end
return 1`;

/**
 * Puts the queue ARGV[3] back, ahead of any waiter that came meanwhile. A waiter that polls is left to come back by
 * itself: it may have had its turn in the gap, and then nothing could tell it to give up the key.
 */
export const CLOSE_GAP = `${QUEUE}${HAND_OVER}
local earlier = split(ARGV[3])
if value and not hasQueue then
  for _, line in ipairs(earlier) do wake(line) end
  return 0
end
for i = #earlier, 1, -1 do
  local owner, channel = earlier[i]:match('(%S+) (%S+)')
  local place = placeOf(owner)
  if place then
    table.insert(waiters, 1, table.remove(waiters, place))
  elseif owner ~= holder and channel ~= '${NO_CHANNEL}' then
    table.insert(waiters, 1, earlier[i])
  end
end
if value then save(holderLine) else handOver() end
return 0`;
