-- An open reservation is a field of the hash OPEN: its instant, the end of its lease, whether a
-- retry has been given it, its nonce, the names of its slot counters, the caller's payload, and
-- any padding.
--
-- DUE finds ended leases. A member is the ids that one call admitted with one lease.
local HEADER = '>I7I6B'
local held = idCount > 0 and call('HMGET', OPEN, unpack(input, IDS + 1, SHAPES)) or {}
local heldChanged, leases, freed = sized(idCount), {}, nil

-- file puts a reservation in the index of leases.
local function file(r, expires)
  local ids = leases[expires]
  if not ids then
    ids = {}
    leases[expires] = ids
  end
  ids[#ids + 1] = input[IDS + r]
end

local function storeReservations()
  local opened, openedSize, closed, closedSize = sized(idCount * 2), 0, {}, 0
  for r = 1, idCount do
    if heldChanged[r] and held[r] then
      opened[openedSize + 1], opened[openedSize + 2] = input[IDS + r], held[r]
      openedSize = openedSize + 2
    elseif heldChanged[r] then
      closedSize = closedSize + 1
      closed[closedSize] = input[IDS + r]
    end
  end
  if closedSize > 0 then
    call('HDEL', OPEN, unpack(closed))
    call('ZREM', DUE, unpack(closed))
  end
  if openedSize > 0 then
    call('HSET', OPEN, unpack(opened))
    for expires, ids in pairs(leases) do
      call('ZADD', DUE, expires, table.concat(ids))
    end
  end
end
