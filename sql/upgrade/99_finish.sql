
DROP PROCEDURE statkeeper._describe;
