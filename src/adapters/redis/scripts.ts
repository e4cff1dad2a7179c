/**
 * The Lua scripts, and so the stored format, which docs/redis-locks.md describes.
 *
 * A lock is one string. Its first line is the holder, and each further line is a waiter. With the queue in the
 * lock's own key, nothing can take the key ahead of a waiter. A *share* is a permit or a read lock. One share alone is
 * stored as any holder is. Several are a *group*: the first line is then `GROUP`, and the holders are in a sorted set
 * beside the lock, so that taking or leaving a share doesn't copy all the others.
 *
 * KEYS[1] is the lock, and ARGV[1] the caller's line as a holder. ioredis sends a command again if its reply was lost,
 * so each script is safe to run twice. Options are in capitals, since ioredis-mock knows no others.
 */

export const CHANNEL_PREFIX = 'lock-waiter:';
/** In place of a channel's id, for a waiter that polls. */
export const NO_CHANNEL = '-';

/** It has the form of a share's id, so that every process that can queue does so behind it. */
const GROUP = '00000000-0000-8000-c000-000000000000';

const VALUE = `(redis.call('GET',KEYS[1]) or '')`;
const IS_HOLDER = `${VALUE}:sub(1,#ARGV[1])==ARGV[1]`;

// Redis hashes a script's text at each call, so the three that a free key needs are short.

/** ARGV[2] is the TTL. Returns Redis's time, or 0 if the key has another holder. */
export const TRY = `if redis.call('SET',KEYS[1],ARGV[1],'NX','PX',ARGV[2]) or ${IS_HOLDER} then return redis.call('TIME') end return 0`;

/** For a holder that excludes. ARGV[2] is the TTL. Returns 0 if the key is another's. */
export const RENEW = `return ${IS_HOLDER} and redis.call('PEXPIRE',KEYS[1],ARGV[2]) or 0`;

/** Returns 1 if it freed the key, and 0 if `LEAVE` is needed. */
export const FREE = `return redis.call('GET',KEYS[1])==ARGV[1] and redis.call('DEL',KEYS[1]) or 0`;

/** ARGV[1] is a channel. It fails unless this user may do all that waking a waiter needs. */
export const PROBE = `redis.call('PUBSUB','NUMSUB',ARGV[1]) return redis.call('PUBLISH',ARGV[1],'')`;

/**
 * Names the group's set, in the lock's own slot of a cluster. Only a script can, since it sees the key with the client's
 * prefix. No text in UTF-8 has the byte 255, so no lock has this name. Stray braces rule out a hash tag, but a leading
 * zero byte doesn't change a key's slot either.
 */
const SHARES = String.raw`local key = KEYS[1]
local canTag = key:find('^[^{}]+$') or key:find('^[^{]*{[^}]+}')
local shares = canTag and key .. '\255{' .. key .. '}' or '\0' .. key`;

/** Returns the line of one holder. */
export const READ_HOLDER = String.raw`${SHARES}
local line = ${VALUE}:sub(1, 300):match('[^\n]*')
return line == '${GROUP}' and redis.call('ZRANGE', shares, -1, -1)[1] or line`;

/**
 * Reads the lock, and drops the shares that have expired. `ttl` is unset if nobody may queue: only a holder whose id is
 * a UUID of version 8 expects waiters in its value, and a group whose set is missing has holders that nobody can count.
 * The first line lets a script write after `TIME` before Redis 5.
 *
 * Redis doesn't undo a script that fails halfway, as one does that lacks a right. So the messages of `wake` go out only
 * once `save` has stored what they announce.
 */
const LOAD = String.raw`if redis.replicate_commands then redis.replicate_commands() end
${SHARES}
local me, GROUP, time, value = ARGV[1], '${GROUP}', redis.call('TIME'), redis.call('GET', key)
local now = time[1] * 1e3 + math.floor(time[2] / 1000)
local waiters, messages = {}, {}
for line in (value or ''):gmatch('[^\n]+') do waiters[#waiters + 1] = line end
local holder = value and (table.remove(waiters, 1) or '')
local count = holder == GROUP and redis.call('ZCARD', shares) or holder and 1 or 0
local ttl = count > 0 and holder:sub(1, 37):find('^%x+%-%x+%-8%x+%-%x+%-%x+ ?$') and redis.pcall('PTTL', key)
if type(ttl) ~= 'number' or ttl < 0 then ttl = nil end
if holder == GROUP and count > 0 then
  count = count - redis.call('ZREMRANGEBYSCORE', shares, '-inf', now - 1)
  if count == 0 then holder = nil end
end
local isHeld = holder == me or holder == GROUP and redis.call('ZSCORE', shares, me)
local function take(line, ms)
  if not holder or holder == line then holder, ttl, count = line, ms, 1 return end
  if holder ~= GROUP then
    redis.call('ZREMRANGEBYSCORE', shares, '-inf', '+inf')
    redis.call('ZADD', shares, now + ttl, holder)
    holder = GROUP
  end
  count = count + redis.call('ZADD', shares, now + ms, line)
end
local function untilExpiry(rank) return redis.call('ZRANGE', shares, rank, rank, 'WITHSCORES')[2] - now end
local function wake(line, grant)
  local id, channel = line:match('(%S+) (%S+)')
  if id and channel ~= '${NO_CHANNEL}' then messages[#messages + 1] = {channel, id .. (grant or '')} end
end
local function save()
  if holder then
    ttl = math.max(1, holder == GROUP and untilExpiry(-1) or tonumber(ttl))
    redis.call('SET', key, holder .. (waiters[1] and '\n' or '') .. table.concat(waiters, '\n'), 'PX', ttl)
    if holder == GROUP then redis.call('PEXPIRE', shares, ttl) end
  else
    redis.call('DEL', key)
  end
  for _, each in ipairs(messages) do redis.pcall('PUBLISH', '${CHANNEL_PREFIX}' .. each[1], each[2]) end
end`;

/**
 * `handOver` grants the key to the first waiters, as long as they fit. A waiter that listens gets it, and one that has
 * stopped listening is passed over. If Redis can't tell, the key is reserved until the waiter's place goes stale, and the
 * waiter takes it. That is so for a waiter that polls, and on a cluster (ARGV[2]), where a node sees only its own subscribers.
 */
const QUEUE = `${LOAD}
local function myPlace()
  for place, line in ipairs(waiters) do if line:sub(1, 36) == me:sub(1, 36) then return place end end
end
local function handOver()
  while waiters[1] and (not holder or holder:sub(20, 20) == 'c') do
    local line = waiters[1]
    local id, channel, ms, sentAt, staleAt, name, permits = line:match('(%S+) (%S+) (%d+) (%d+) (%d+) (%S+) ?(%d*)')
    local isMine, isFresh = id == me:sub(1, 36), id and tonumber(staleAt) >= now
    local listeners = isFresh and channel ~= '${NO_CHANNEL}' and redis.pcall('PUBSUB', 'NUMSUB', '${CHANNEL_PREFIX}' .. channel)[2]
    if not isMine and (not isFresh or listeners == 0 and ARGV[2] ~= 'true') then
      wake(line)
    elseif count >= (tonumber(permits) or 1) then
      return
    elseif isMine then
      take(me, ms)
    elseif listeners and listeners > 0 then
      take(id .. ' ' .. name, ms)
      wake(line, ' ' .. sentAt .. ' ' .. time[1] .. ' ' .. time[2])
    else
      take(id .. ' ' .. name, staleAt - now)
      wake(line)
    end
    table.remove(waiters, 1)
  end
end`;

/**
 * Takes the key if it is the caller's turn, or else takes or keeps a place in the queue. ARGV[3] is the TTL, ARGV[4] the
 * waiter's channel, ARGV[5] its own clock, ARGV[6] how long its place lasts (with 0 it takes none), and ARGV[7] the
 * permits of a share. A waiter is told how long it is until a holder may expire, and its place.
 */
export const CHECK = `${QUEUE}
if isHeld then
  take(me, ARGV[3])
  save()
  return {'claimed', time[1], time[2]}
end
if value and not ttl then return {'busy'} end
local staleAt = string.format('%.0f', now + ARGV[6])
local words = {me:sub(1, 36), ARGV[4], ARGV[3], ARGV[5], staleAt, me:sub(38), ARGV[7]}
waiters[myPlace() or #waiters + 1] = table.concat(words, ' ')
handOver()
local place = myPlace()
if place and ARGV[6] == '0' then table.remove(waiters, place) end
save()
if not place then return {value and 'taken' or 'free', time[1], time[2]} end
return {'queued', holder == GROUP and untilExpiry(0) or ttl, place}`;

/**
 * Gives up the key or a place in its queue, and lets in the waiters that then fit. Returns 1 if it held the key.
 * It deletes first, since a Redis that is out of memory lets a script go on writing only once it has written.
 */
export const LEAVE = `${QUEUE}
if holder == me and not waiters[1] then return redis.call('DEL', key) end
if isHeld then
  count = count - (holder == me and redis.call('DEL', key) or redis.call('ZREM', shares, me))
  if count == 0 then holder = nil end
elseif ttl and myPlace() then
  table.remove(waiters, myPlace())
else
  return 0
end
handOver()
save()
return isHeld and 1 or 0`;

/**
 * Has the caller's hold expire in ARGV[2] ms. With ARGV[3], it wakes the waiters to look at the new time. Returns 1 if it
 * held the key. `PEXPIRE` goes first, for a Redis that is out of memory.
 */
export const EXPIRE = `${LOAD}
if not isHeld then return 0 end
redis.call('PEXPIRE', key, ARGV[2])
take(me, ARGV[2])
if ARGV[3] then for _, line in ipairs(waiters) do wake(line) end end
save()
return 1`;
